"""numba's cache on disk, for kernels that are built from several files. numba itself watches only a kernel's own."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from pandapower_scopf.compiled.inputs import kernel_digest, signature_digest

FILE_NAME = re.compile(r"(?P<module>\w+)\.(?P<kernel>\w+)-(?P<digest>\w+)(-\w+)?\.(?P<python>py\w+)\.(nbi|\d+\.nbc)")


class KernelCache(FunctionCache):
    """The digests are in the files' names, so no process ever opens what other sources have left."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher, self._stamp = dispatcher, self._impl.locator.get_source_stamp()
        self._kernel, _, rest = self._impl.filename_base.rpartition("-")
        self._python = rest.rpartition(".")[2]

    @cached_property
    def _digest(self) -> str:
        """Not before the first call: a kernel may use names that are defined below it."""
        return kernel_digest(self._dispatcher)

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._turn_to(signature)
        return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._turn_to(signature)
        with suppress(OSError):  # a full disk only costs the next process time
            for path in list(Path(self.cache_path).glob("*.nb[ic]")):
                with suppress(OSError):
                    if self._is_stale(path.name):
                        path.unlink()
            super().save_overload(signature, compiled)

    def _turn_to(self, signature: Any) -> None:
        """numba holds its compiler lock meanwhile."""
        layout = signature_digest(getattr(signature, "args", signature))
        name = f"{self._kernel}-{self._digest}-{layout}.{self._python}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._stamp)

    def _is_stale(self, file_name: str) -> bool:
        """Of this kernel's earlier sources, or of a kernel that is gone. A cache folder serves one source folder."""
        if not (found := FILE_NAME.fullmatch(file_name)):
            return False
        if f"{found['module']}.{found['kernel']}" == self._kernel:
            return found["python"] == self._python and found["digest"] != self._digest
        own = Path(self._py_func.__code__.co_filename)
        source = own.with_name(f"{found['module']}.py")
        return own.exists() and not (source.exists() and f"def {found['kernel']}(".encode() in source.read_bytes())
