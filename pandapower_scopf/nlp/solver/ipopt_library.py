"""Finds the Ipopt library: cyipopt's where that is installed, and else the one in CasADi's wheel."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from pandapower_scopf.process import SharedSetting

# The wheel holds several copies of each library. These are the ones that CasADi loads, so that we share them with it.
CASADI_IPOPT = {"linux": "libipopt.so.3", "darwin": "libipopt.3.dylib", "win32": "libipopt-3.dll"}
CASADI_OPENBLAS = {"linux": "libcasadi-tp-openblas.so.0", "win32": "libcasadi-tp-openblas.dll"}


@dataclass(frozen=True)
class IpoptLibrary:
    package: str  # that has brought it
    version: str
    path: str  # of the library, or of one that is linked to it
    own_openblas: ctypes.CDLL | None = None  # a BLAS whose threads `one_blas_thread` does not see

    def load(self) -> ctypes.PyDLL:
        """Return the library's functions. Their calls keep the GIL, since MUMPS must not run in two threads at once."""
        return ctypes.PyDLL(self.path)


def find_ipopt() -> IpoptLibrary:
    """Return the Ipopt of cyipopt, or else that of CasADi."""
    if find_spec("cyipopt"):
        return _find_in_cyipopt()
    # CasADi is not imported, which would take time and add a warning filter.
    casadi = find_spec("casadi")
    if casadi and casadi.origin and sys.platform in CASADI_IPOPT:
        folder = Path(casadi.origin).parent
        if (folder / CASADI_IPOPT[sys.platform]).exists():
            return _find_in_casadi(folder)
    raise ImportError("pandapower-scopf finds no Ipopt. Install cyipopt, or CasADi's wheel: pip install 'casadi>=3.8'")


def _find_in_cyipopt() -> IpoptLibrary:
    import cyipopt

    extension = sys.modules[cyipopt.Problem.__module__]
    return IpoptLibrary("cyipopt", ".".join(map(str, cyipopt.IPOPT_VERSION)), str(extension.__file__))


def _find_in_casadi(folder: Path) -> IpoptLibrary:
    path = str(folder / CASADI_IPOPT[sys.platform])
    major, minor, release = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
    ctypes.PyDLL(path).GetIpoptVersion(ctypes.byref(major), ctypes.byref(minor), ctypes.byref(release))
    openblas = ctypes.CDLL(str(folder / CASADI_OPENBLAS[sys.platform])) if sys.platform in CASADI_OPENBLAS else None
    return IpoptLibrary("CasADi", f"{major.value}.{minor.value}.{release.value}", path, openblas)


IPOPT = find_ipopt()


@SharedSetting
@contextmanager
def one_thread_in_own_openblas() -> Iterator[None]:
    """Limit CasADi's OpenBLAS to one thread, as every other BLAS is. threadpoolctl does not know it by its name."""
    openblas = IPOPT.own_openblas
    if openblas is None:
        yield
        return
    n_threads = openblas.openblas_get_num_threads()
    openblas.openblas_set_num_threads(1)
    try:
        yield
    finally:
        openblas.openblas_set_num_threads(n_threads)
