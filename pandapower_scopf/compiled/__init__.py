"""How numba compiles the kernels."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import event
from numba.extending import is_jitted

from pandapower_scopf.compiled.cache import KernelCache
from pandapower_scopf.compiled.inputs import note_sources

logger = logging.getLogger("pandapower_scopf")

# No fastmath: freshly compiled and cached kernels would then round differently, and so would two workers.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Notice(event.Listener):
    """Says once why a call takes long."""

    def __init__(self) -> None:
        self.given, self.can_cache = False, True

    def on_start(self, compiling: Any) -> None:
        if not self.given and compiling.data["dispatcher"].py_func.__module__.startswith("pandapower_scopf."):
            self.given = True
            logger.warning(
                "pandapower-scopf is compiling its kernels, which takes some seconds. %s",
                "They are cached for later runs."
                if self.can_cache
                else "Set NUMBA_CACHE_DIR to a writable folder to keep them for later runs.",
            )

    def on_end(self, _compiled: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def kernel(function: Callable[..., Any]) -> Any:
    note_sources(function)
    dispatcher = njit(**OPTIONS)(function)
    if is_jitted(dispatcher):  # not under NUMBA_DISABLE_JIT
        try:
            dispatcher._cache = KernelCache(dispatcher)  # where `cache=True` puts numba's own
        except RuntimeError:  # no folder is writable
            _notice.can_cache = False
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Any:
    """For what only other kernels call. Their cache holds it, and it compiles faster without a way in from Python."""
    note_sources(function)
    return njit(no_cpython_wrapper=True, **OPTIONS)(function)
