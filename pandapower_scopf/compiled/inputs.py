"""A digest of all that numba builds into a kernel: the functions that it calls, and the constants that they read."""

from __future__ import annotations

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, EnumMeta
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import is_jitted

LIBRARIES = sys.stdlib_module_names | {"numba", "llvmlite", "numpy", "scipy"}
PLAIN = (Enum, Number, str, bytes, type(None), range, slice, np.generic, np.dtype, types.Type)

_sources: dict[str, tuple[object, bytes]] = {}  # by module, with its spec, which a reload renews


def note_sources(function: Callable[..., Any]) -> None:
    """Digest the source files that a kernel draws on, at import. By its first call, an upgrade may replace them."""
    _digest_source(function.__module__)
    for value in list(function.__globals__.values()):
        if isinstance(value, ModuleType):
            _digest_source(value.__name__)
        elif callable(value):
            _digest_source(getattr(value, "__module__", None))


def kernel_digest(dispatcher: Any) -> str:
    return _digest(_list_parts(dispatcher, (), set()))


def signature_digest(signature: Iterable[Any]) -> str:
    return _digest(part for argument in signature for part in _list_layout(argument))


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:12]


def _list_layout(kind: Any) -> Iterator[object]:
    """Yield a type with its fields. numba takes named tuples for equal even if their fields change places."""
    yield str(kind), getattr(kind, "fields", ()), getattr(getattr(kind, "instance_class", None), "__module__", "")
    for member in getattr(kind, "types", ()):
        yield from _list_layout(member)


def _is_ours(module: str | None) -> bool:
    return module in sys.modules and str(module).partition(".")[0] not in LIBRARIES


def _digest_source(name: str | None) -> bytes:
    """Return the digest of a module's source as it was imported, or nothing for a library's."""
    if name is None or not _is_ours(name):
        return b""
    module: Any = sys.modules[name]
    if name not in _sources or _sources[name][0] is not module.__spec__:
        try:
            text = module.__loader__.get_data(module.__file__)
        except (AttributeError, OSError):  # a frozen program, whose cache numba ties to the executable
            text = b""
        _sources[name] = module.__spec__, hashlib.sha256(text).digest()
    return _sources[name][1]


def _list_names(code: CodeType) -> list[str]:
    """List the globals and attributes that the code and its inner functions look up."""
    return [*code.co_names, *(name for inner in code.co_consts if inspect.iscode(inner) for name in _list_names(inner))]


def _list_parts(value: Any, names: Iterable[str], seen: set[object]) -> Iterator[object]:
    """Yield all that `value` builds into a kernel. If it is a module, the code may look up the `names` in it."""
    if isinstance(value, PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", ())
        for member in value:
            yield from _list_parts(member, names, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_ours(value.__name__) and _is_new((value, tuple(names)), seen):
            yield from _named(vars(value), names, seen)
    elif is_jitted(value):
        yield value.py_func.__name__  # its qualified name holds this digest
        if _is_new(value, seen):
            yield sorted(value.targetoptions.items())
            yield from _function(value.py_func, _list_names(value.py_func.__code__), seen)
    elif isinstance(value, EnumMeta):
        yield repr(value.__members__)
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", ())
        yield from _list_parts(list(getattr(value, "_field_defaults", {}).values()), (), seen)
    elif isinstance(function := inspect.unwrap(value), FunctionType) and _is_ours(function.__module__):
        # An intrinsic or the like. The types and operators that its file registers have no name in the kernel.
        yield function.__qualname__
        if _is_new(function, seen):
            yield from _function(function, [name for name in function.__globals__ if not name.startswith("__")], seen)
    else:
        yield getattr(value, "__name__", type(value).__name__)


def _function(function: Any, names: list[str], seen: set[object]) -> Iterator[object]:
    yield _digest_source(function.__module__)
    yield from _list_parts(
        [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())], names, seen
    )
    if _is_new((function.__module__, tuple(names)), seen):
        yield from _named(function.__globals__, names, seen)


def _named(namespace: dict[str, Any], names: Iterable[str], seen: set[object]) -> Iterator[object]:
    for name in sorted(namespace.keys() & names):
        yield name
        yield from _list_parts(namespace[name], names, seen)


def _is_new(key: object, seen: set[object]) -> bool:
    is_new = key not in seen
    seen.add(key)
    return is_new
