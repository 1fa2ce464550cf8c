"""HSL's own MA27, for other code's Ipopt solves that begin while `ma27_hook` stands in its place."""

from __future__ import annotations

import ctypes
import logging
import sys
from contextlib import suppress
from functools import cache
from typing import Any

from pandapower_scopf.nlp.solver.ipopt_library import IPOPT

# As Ipopt looks for it: linked in, or else in the default `hsllib`. None is what the process has loaded for all.
LIBRARIES = (IPOPT.path, "libhsl.dylib" if sys.platform == "darwin" else "libhsl.so", None)

logger = logging.getLogger("pandapower_scopf")


def call(name: str, addresses: tuple[int, ...]) -> bool:
    """Call HSL's routine, and return whether it was there."""
    try:
        routine = _find_routine(name)
    except LookupError:
        if name == "ma27ad":
            logger.error(
                "An Ipopt solve in another thread asked for MA27 during runscopf, and fails: its library was not "
                "found. Load that with ctypes.CDLL(path, ctypes.RTLD_GLOBAL) first, or give runscopf "
                "ipopt_options={'linear_solver': 'mumps'}."
            )
        return False
    routine(*map(ctypes.c_void_p, addresses))
    return True


@cache
def _find_routine(name: str) -> Any:
    """Find HSL's routine under any of Fortran's spellings. Raises `LookupError` if no library has it."""
    for path in LIBRARIES:
        with suppress(OSError):
            library = ctypes.PyDLL(path)  # it keeps the GIL, as Ipopt's own calls do
            for symbol in (name, f"{name}_", f"{name.upper()}_", name.upper()):
                if routine := getattr(library, symbol, None):
                    routine.restype = None
                    return routine
    raise LookupError(name)
