"""numba's cache on disk, made safe for kernels that are built from several files.

`cache=True` watches only a kernel's own file, and would run old code after a change in a kernel that it calls. But
numba names the cache's files after the function. So each kernel gets a name that holds a digest of all that it is
built from, and no process ever opens what other sources have left.
"""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from pandapower_scopf.compiled.inputs import kernel_digest, signature_digest
from pandapower_scopf.compiled.notice import announce_compiling

FILE_NAME = re.compile(r"(?P<module>\w+)\.(?P<kernel>\w+)-(?P<digest>\w+)(-\w+)*\.(?P<python>py\w+)\.(nbi|\d+\.nbc)")
THIS_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"

# A kernel has one name at a time. The lock is re-entrant, since compiling a kernel compiles those that it calls.
_naming_lock = threading.RLock()


def cache_on_disk(dispatcher: Any) -> None:
    """Turn on numba's cache for a kernel as soon as the kernel is first called with some types of arguments.

    At import it would be too early for the digest: a kernel may use names that are defined below it, and its arguments
    may be named tuples from any file.
    """
    dispatcher.compile = partial(_load_or_compile, dispatcher, dispatcher.compile)


def _load_or_compile(dispatcher: Any, numba_compile: Callable[[Any], Any], signature: Any) -> Any:
    """Return the kernel's machine code for one signature, from the cache if it is there."""
    function = dispatcher.py_func
    with _naming_lock, announce_compiling(dispatcher):
        digest = kernel_digest(dispatcher)
        layout = signature_digest(getattr(signature, "args", signature))
        function.__qualname__ = f"{function.__name__}-{digest}-{layout}"
        with suppress(RuntimeError):  # no folder is writable
            dispatcher.enable_caching()  # what `cache=True` does
        try:
            machine_code = numba_compile(signature)
        except OSError:
            # A full disk only costs the next process time. numba has kept the code that it could not save.
            return numba_compile(signature)
        if dispatcher.stats.cache_path and dispatcher.stats.cache_misses[signature]:
            _remove_stale_files(Path(dispatcher.stats.cache_path), function, digest)
        return machine_code


def _remove_stale_files(folder: Path, function: Any, digest: str) -> None:
    """Remove what earlier sources have left in a cache folder, which serves one folder of sources."""
    for path in list(folder.glob("*.nb[ic]")):
        with suppress(OSError):  # another process may be removing it too
            if _is_stale(path.name, function, digest):
                path.unlink()


def _is_stale(file_name: str, function: Any, digest: str) -> bool:
    """Return whether the file is of this kernel's earlier sources, or of a kernel that is gone."""
    found = FILE_NAME.fullmatch(file_name)
    own_source = Path(function.__code__.co_filename)
    if not found or not own_source.exists():
        return False
    if found["module"] == own_source.stem and found["kernel"] == function.__name__:
        return found["python"] == THIS_PYTHON and found["digest"] != digest
    source = own_source.with_name(f"{found['module']}.py")
    return not source.exists() or f"def {found['kernel']}(".encode() not in source.read_bytes()
