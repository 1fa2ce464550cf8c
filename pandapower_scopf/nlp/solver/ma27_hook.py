"""Puts `KktSolver` where Ipopt expects HSL's routine MA27: its one way to take another linear solver at run time.

Ipopt calls the routines as Fortran, so every argument is an address.
"""

from __future__ import annotations

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.nlp.solver import true_ma27
from pandapower_scopf.nlp.solver.ipopt_library import IPOPT
from pandapower_scopf.nlp.solver.ldl import KktSolver
from pandapower_scopf.nlp.solver.pairing import Pivots
from pandapower_scopf.process import SharedSetting

# Ipopt::Ma27TSolverInterface::SetFunctions. The name spells out doubles and 32-bit integers, so no other build matches.
# The last argument of MA27C, which we do not touch, is a double before Ipopt 3.14.14 and an integer from then on.
SET_FUNCTIONS = tuple(
    "_ZN5Ipopt20Ma27TSolverInterface12SetFunctionsEPFvPiS1_PKiS3_S1_S1_S1_S1_S1_S1_S1_PdS1_S4_EPFvS1_S1_S3_S3_S4_S1_"
    f"S1_S1_S1_S1_S1_S1_S1_S4_S1_EPFvS1_S4_S1_S1_S1_S4_S1_S4_S1_S1_S1_{last}EPFvS1_S4_E"
    for last in ("S4_", "S1_")
)
# The solver refines and checks each solution, so Ipopt need not.
OPTIONS = {"linear_solver": "ma27", "linear_system_scaling": "none", "fast_step_computation": "yes"}
INFO_SIZE, STATUS, REAL_SPACE, INTEGER_SPACE, NEGATIVE_EIGENVALUES = 20, 0, 4, 5, 14
FATAL = -1
MEMORY: Any = ctypes.c_char * sys.maxsize

_thread = threading.local()


class _Session:
    """The routines for one solve. The address of `n_steps` tells apart Ipopt's instances of the solver."""

    def __init__(self, pivots: Pivots, errors: list[BaseException]) -> None:
        self.pivots, self.errors = pivots, errors
        self.solvers: dict[int, KktSolver] = {}

    def set_defaults(self, *_: int) -> None:
        """We have none."""

    def analyse(self, size: int, count: int, rows: int, columns: int, *rest: int) -> None:
        n_steps, info = rest[4], view(rest[8], INFO_SIZE)
        row, column = (view(address, _integer(count).value) - 1 for address in (rows, columns))
        self.solvers[n_steps] = KktSolver(_integer(size).value, row, column, self.pivots)
        info[STATUS] = 0

    def factor(self, _size: int, count: int, _rows: int, _columns: int, values: int, *rest: int) -> None:
        n_steps, info = rest[4], view(rest[9], INFO_SIZE)
        _integer(rest[5]).value = 1  # the size of a workspace
        info[NEGATIVE_EIGENVALUES] = self.solvers[n_steps].factor(view(values, _integer(count).value, ctypes.c_double))
        info[STATUS] = 0

    def solve(self, size: int, *rest: int) -> None:
        rhs = view(rest[6], _integer(size).value, ctypes.c_double)
        rhs[:] = self.solvers[rest[8]].solve(rhs)


def _integer(address: int) -> ctypes.c_int32:
    return ctypes.c_int32.from_address(address)


def view(address: int, count: int, kind: Any = ctypes.c_int32) -> Array:
    """Return an array over Ipopt's memory. For an empty one, Ipopt may give no address."""
    if not count:
        return np.zeros(0, kind)
    return np.frombuffer(MEMORY.from_address(address), kind, count)


def _make_routine(
    hsl: str, name: str, n_arguments: int, info_at: int | None = None, n_steps_at: int | None = None
) -> Any:
    """Return the C function that stands for the HSL routine `hsl`, and calls the method `name` of `_Session`.

    `info_at` and `n_steps_at` are the places of those two arguments in HSL's signature.
    """

    def routine(*addresses: int) -> None:
        """Mark the call as failed first, so that it stays so if the method raises."""
        session = getattr(_thread, "session", None)
        if session is None and true_ma27.call(hsl, addresses):  # another thread's solve, which has met our hook
            return
        if info_at is not None:
            info = view(addresses[info_at], INFO_SIZE)
            info[:] = 0
            info[STATUS], info[REAL_SPACE], info[INTEGER_SPACE] = FATAL, 1, 1
        if n_steps_at is not None:
            _integer(addresses[n_steps_at]).value = 1
        if session is not None and not session.errors:
            try:
                with np.errstate(all="ignore"):  # the solver checks its results
                    getattr(session, name)(*addresses)
            except BaseException as error:  # it cannot pass through Ipopt
                session.errors.append(error)

    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(routine)


ROUTINES = (
    _make_routine("ma27ad", "analyse", 14, info_at=12, n_steps_at=8),
    _make_routine("ma27bd", "factor", 15, info_at=14),
    _make_routine("ma27cd", "solve", 12),
    _make_routine("ma27id", "set_defaults", 2),
)


@cache
def _set_functions() -> Any:
    for name in SET_FUNCTIONS:
        with suppress(OSError, AttributeError):
            function = getattr(IPOPT.load(), name)
            function.restype = None
            return function
    return None


@cache
def obstacle() -> str | None:
    """Say why the hook cannot be used, or return None if it can."""
    if _set_functions() is None:
        return "this build of Ipopt takes no other solver at run time"
    return None if find_spec("qdldl") else "the package qdldl is not installed"


def is_available() -> bool:
    return obstacle() is None


@contextmanager
def _installed() -> Iterator[None]:
    """Install the routines for a while. Meanwhile nobody else in this process can choose MA27's library."""
    _set_functions()(*ROUTINES)
    try:
        yield
    finally:
        _set_functions()(None, None, None, None)


installed = SharedSetting(_installed)


@contextmanager
def hooked(pivots: Pivots, errors: list[BaseException]) -> Iterator[None]:
    """Let Ipopt with `OPTIONS` use a `KktSolver` in this thread. What that raises goes to `errors` and stops Ipopt."""
    _thread.session = _Session(pivots, errors)
    try:
        with installed():
            yield
    finally:
        _thread.session = None
