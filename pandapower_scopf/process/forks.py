"""What a child process must set right. A fork copies the parent's locks and pools, but none of its other threads."""

from __future__ import annotations

import multiprocessing.util
import os
from collections.abc import Callable
from typing import Any

from joblib.externals.loky import reusable_executor

# multiprocessing closes a child's queues at priority 10, and the workers are told to stop through those.
BEFORE_QUEUES_CLOSE = 20

# They are kept, since a pool that is collected signals through a pipe that is still the parent's.
_inherited_pools: list[Any] = []


def call_in_forked_children(function: Callable[[], None]) -> None:
    """Have each child that is forked from now on call `function` first."""
    if hasattr(os, "register_at_fork"):  # Windows cannot fork
        os.register_at_fork(after_in_child=function)


def look_after_worker_pool() -> None:
    """Keep the worker processes of a run from hanging a child process.

    joblib keeps its workers for the next run in one pool per process, and has no public way to reach that pool.
    """
    call_in_forked_children(_forget_parents_pool)
    _stop_pool_at_exit()
    # A forked child of multiprocessing drops what its parent was to do at exit.
    multiprocessing.util.register_after_fork(reusable_executor, lambda _module: _stop_pool_at_exit())


def _forget_parents_pool() -> None:
    """Make joblib start a new pool. The thread that hands work to the parent's pool does not exist in the child."""
    _inherited_pools.append(_current_pool())
    reusable_executor._executor = None


def _stop_pool_at_exit() -> None:
    """Have the pool stopped when this process ends. A child of Python 3.11 would wait minutes for its idle workers."""
    multiprocessing.util.Finalize(None, _stop_pool, exitpriority=BEFORE_QUEUES_CLOSE)


def _stop_pool() -> None:
    pool = _current_pool()
    if pool is not None:
        pool.shutdown()


def _current_pool() -> Any:
    return getattr(reusable_executor, "_executor", None)
