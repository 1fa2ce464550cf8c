"""Independent per-contingency work through joblib."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from pandapower_scopf.process import one_blas_thread
from pandapower_scopf.progress import Progress

WORTH_STARTING_WORKERS_S = 4.0
WORTH_SENDING_S = 0.4
CHUNK_S = 3.0
CHUNKS_PER_WORKER = 3
ATTEMPTS = 3

Work = Callable[[Any, Sequence[Any]], list[Any]]


class Shared:
    """What all chunks need, pickled once. Dask sends an argument of this size to each worker only once."""

    def __init__(self, context: Any) -> None:
        self.data = pickle.dumps(context, pickle.HIGHEST_PROTOCOL)

    def __sizeof__(self) -> int:
        return len(self.data)


class Workers:
    """With `n_jobs=None`, `joblib.parallel_config` decides; without one, all cores once the work is worth it."""

    def __init__(self, n_jobs: int | None, progress: Progress) -> None:
        backend, configured = get_active_backend()
        self._automatic = n_jobs is None and configured is None and type(backend).__name__ == "LokyBackend"
        self._n_jobs = n_jobs if n_jobs is not None else -1 if configured is None else configured
        self._progress = progress
        self._expected_s = 0.0

    def map(self, label: str, work: Work, context: Any, items: Sequence[Any], seconds_each: float) -> list[Any]:
        """`work(context, chunk)` gives one result per item. `seconds_each` is a guess, used to size the chunks."""
        seconds = seconds_each * len(items)
        self._expected_s += seconds
        small = seconds < WORTH_SENDING_S or self._expected_s < WORTH_STARTING_WORKERS_S
        n_workers = 1 if self._automatic and small else effective_n_jobs(self._n_jobs)
        n_chunks = n_workers * max(math.ceil(seconds / CHUNK_S / n_workers), 1 if n_workers == 1 else CHUNKS_PER_WORKER)
        # Neighbours in the list take alike times, so each chunk takes every n-th.
        waiting = {first: items[first::n_chunks] for first in range(min(n_chunks, len(items)))}
        results: list[Any] = [None] * len(items)
        self._progress.start(label, len(items))

        def collect(first: int, found: list[Any]) -> None:
            results[first::n_chunks] = found
            self._progress.advance(len(waiting.pop(first)))

        if n_workers == 1:
            for first in list(waiting):
                collect(first, work(context, waiting[first]))
        for attempt in range(1, ATTEMPTS + 1):
            if not waiting:
                break
            shared, firsts = Shared(context), list(waiting)
            tasks = [delayed(_run)(work, shared, waiting[first]) for first in firsts]
            try:
                parallel = Parallel(self._n_jobs, batch_size=1, max_nbytes=None, return_as="generator")
                for found, first in zip(parallel(tasks), firsts, strict=True):
                    collect(first, found)
            except CancelledError:
                # A Dask worker that dies takes the data sent to it along, which cancels the chunks that need it.
                if attempt == ATTEMPTS:
                    raise
                time.sleep(1.0)
        return results


def _run(work: Work, shared: Shared, chunk: Sequence[Any]) -> list[Any]:
    with one_blas_thread():
        return work(pickle.loads(shared.data), chunk)
