"""How numba compiles the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.extending import is_jitted

from pandapower_scopf.compiled.cache import cache_on_disk
from pandapower_scopf.compiled.inputs import note_sources

# No fastmath: freshly compiled and cached kernels would then round differently, and so would two workers.
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, and keep the machine code on disk for later processes."""
    note_sources(function)
    dispatcher = njit(**OPTIONS)(function)
    if is_jitted(dispatcher):  # not under NUMBA_DISABLE_JIT
        cache_on_disk(dispatcher)
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Their cache holds it, and it compiles faster with no Python entry."""
    note_sources(function)
    return njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inlined_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function into each kernel that calls it, where passing its arrays would cost more than its work."""
    note_sources(function)
    return njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(function)
