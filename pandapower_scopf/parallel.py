"""Spread independent work, such as that for each contingency, over workers through joblib."""

from __future__ import annotations

import math
import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from pandapower_scopf.process import one_blas_thread, raise_lost_interrupt
from pandapower_scopf.progress import Progress

WORTH_STARTING_WORKERS_S = 4.0
WORTH_SENDING_S = 0.4
CHUNK_S = 3.0
CHUNKS_PER_WORKER = 3
MOST_THREADS = 4  # more would queue for the Python between the kernels
ATTEMPTS = 3  # in a row, without a chunk done

Work = Callable[[Any, Sequence[Any]], list[Any]]


class Shared:
    """The context that all chunks need, pickled once. Dask sends an argument of this size to each worker only once."""

    def __init__(self, context: Any) -> None:
        self.data = pickle.dumps(context, pickle.HIGHEST_PROTOCOL)

    def __sizeof__(self) -> int:
        return len(self.data)


class Workers:
    """The workers of one run.

    With `n_jobs=None`, `joblib.parallel_config` decides. Without that, all cores are used once the work is worth it. In
    a worker of the user's own, whose siblings have the other cores, it takes a number to get more than one.
    """

    def __init__(self, n_jobs: int | None, progress: Progress) -> None:
        backend, configured = get_active_backend()
        if n_jobs is None and configured is None and _is_in_a_worker(backend):
            n_jobs = 1
        self._automatic = n_jobs is None and configured is None and type(backend).__name__ == "LokyBackend"
        if n_jobs is None:
            n_jobs = -1 if configured is None else configured
        self._n_jobs = n_jobs
        self._may_choose_threads = type(get_active_backend(prefer="threads")[0]).__name__ == "ThreadingBackend"
        self.progress = progress
        self._expected_s = 0.0

    def map(
        self, label: str, work: Work, context: Any, items: Sequence[Any], seconds_each: float, frees_gil: bool = False
    ) -> list[Any]:
        """Return one result for each item, from `work(context, chunk)`.

        `seconds_each` is a guess, used to size the chunks. Work that mostly `frees_gil` goes to threads unless a
        backend was chosen, since threads start at once and share memory.
        """
        raise_lost_interrupt()
        seconds = seconds_each * len(items)
        n_workers, on_threads = self._choose_workers(seconds, frees_gil)
        fewest_each = 1 if n_workers == 1 else CHUNKS_PER_WORKER
        n_chunks = n_workers * max(math.ceil(seconds / CHUNK_S / n_workers), fewest_each)
        # Neighbours in the list take similar times, so chunks are balanced if each takes every n-th item.
        waiting = {first: items[first::n_chunks] for first in range(min(n_chunks, len(items)))}
        results: list[Any] = [None] * len(items)
        self.progress.start(label, len(items))
        failures = 0
        while waiting:
            try:
                for first, found in self._spread(work, context, dict(waiting), n_workers, on_threads):
                    results[first::n_chunks] = found
                    failures = 0
                    self.progress.advance(len(waiting.pop(first)))
                    raise_lost_interrupt()
            except (BrokenExecutor, CancelledError):
                # A worker has died. Loky then ends the others, and Dask cancels the chunks that need data it held.
                failures += 1
                if failures == ATTEMPTS:
                    raise
                time.sleep(1.0)
        return results

    def count_processes(self, seconds: float) -> int:
        """Return how many processes this much work would get."""
        return 1 if self._automatic and self._is_small(seconds) else effective_n_jobs(self._n_jobs)

    def _is_small(self, seconds: float) -> bool:
        return seconds < WORTH_SENDING_S or self._expected_s + seconds < WORTH_STARTING_WORKERS_S

    def _choose_workers(self, seconds: float, frees_gil: bool) -> tuple[int, bool]:
        """Return how many workers this much work gets, and whether they are threads of our choosing."""
        n_workers = effective_n_jobs(self._n_jobs)
        if frees_gil and self._may_choose_threads and (self._is_small(seconds) or n_workers <= MOST_THREADS):
            n_threads = 1 if self._automatic and seconds < WORTH_SENDING_S else min(n_workers, MOST_THREADS)
            return n_threads, True
        n_processes = self.count_processes(seconds)
        self._expected_s += seconds
        return n_processes, False

    def _spread(
        self, work: Work, context: Any, chunks: Mapping[int, Sequence[Any]], n_workers: int, on_threads: bool
    ) -> Iterable[tuple[int, list[Any]]]:
        """Run the chunks, and give each one's key and results as soon as they are there."""
        if n_workers == 1:
            return ((key, work(context, chunk)) for key, chunk in chunks.items())
        if on_threads:
            parallel = Parallel(n_workers, backend="threading", batch_size=1, return_as="generator_unordered")
        else:
            return_as = "generator_unordered" if get_active_backend()[0].supports_return_generator else "list"
            parallel = Parallel(self._n_jobs, batch_size=1, max_nbytes=None, return_as=return_as)
            context = Shared(context)
        return parallel([delayed(_run)(work, context, key, chunk) for key, chunk in chunks.items()])


def to_shared_clock(deadline: float) -> float:
    """Convert a deadline to the wall clock, since a worker on another machine has another monotonic one."""
    return deadline - time.monotonic() + time.time()


def from_shared_clock(deadline: float) -> float:
    """Convert a deadline from the wall clock to this process's monotonic one."""
    return deadline - time.time() + time.monotonic()


def _is_in_a_worker(backend: Any) -> bool:
    """Tell whether this process is itself a worker of joblib, multiprocessing or Dask."""
    if backend.nesting_level:  # joblib counts these in all its workers but Dask's
        return True
    if multiprocessing.parent_process() is not None and type(backend).__name__ == "LokyBackend":
        return True  # of any other pool, unless the user has chosen a backend here
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return False
    return True


def _run(work: Work, context: Any, key: int, chunk: Sequence[Any]) -> tuple[int, list[Any]]:
    """Do one chunk of work in a worker, and return its key with the results."""
    with one_blas_thread():
        return key, work(pickle.loads(context.data) if isinstance(context, Shared) else context, chunk)
