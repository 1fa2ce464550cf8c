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
    """Reads the files at import. By a kernel's first call, an upgrade may have replaced them."""
    _source(function.__module__)
    for value in list(function.__globals__.values()):
        if isinstance(value, ModuleType):
            _source(value.__name__)
        elif callable(value):
            _source(getattr(value, "__module__", None))


def kernel_digest(dispatcher: Any) -> str:
    return _digest(_parts(dispatcher, (), set()))


def signature_digest(signature: Iterable[Any]) -> str:
    return _digest(part for argument in signature for part in _layout(argument))


def _digest(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:12]


def _layout(kind: Any) -> Iterator[object]:
    """numba takes named tuples for equal even when their fields have changed places."""
    yield str(kind), getattr(kind, "fields", ()), getattr(getattr(kind, "instance_class", None), "__module__", "")
    for member in getattr(kind, "types", ()):
        yield from _layout(member)


def _is_ours(module: str | None) -> bool:
    return module in sys.modules and str(module).partition(".")[0] not in LIBRARIES


def _source(name: str | None) -> bytes:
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


def _names(code: CodeType) -> list[str]:
    """Of globals and attributes."""
    return [*code.co_names, *(name for inner in code.co_consts if inspect.iscode(inner) for name in _names(inner))]


def _parts(value: Any, names: Iterable[str], seen: set[object]) -> Iterator[object]:
    """`names` are those that the code may look up in `value`, if it is a module."""
    if isinstance(value, PLAIN):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield str(value.dtype), value.shape, value.tobytes()
    elif isinstance(value, tuple | list):
        yield len(value), getattr(value, "_fields", ())
        for member in value:
            yield from _parts(member, names, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if _is_ours(value.__name__) and _is_new((value, tuple(names)), seen):
            yield from _named(vars(value), names, seen)
    elif is_jitted(value):
        yield value.py_func.__name__  # its qualified name holds this digest
        if _is_new(value, seen):
            yield sorted(value.targetoptions.items())
            yield from _function(value.py_func, _names(value.py_func.__code__), seen)
    elif isinstance(value, EnumMeta):
        yield repr(value.__members__)
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", ())
        yield from _parts(list(getattr(value, "_field_defaults", {}).values()), (), seen)
    elif isinstance(function := inspect.unwrap(value), FunctionType) and _is_ours(function.__module__):
        # An intrinsic or the like. The types and operators that its file registers have no name in the kernel.
        yield function.__qualname__
        if _is_new(function, seen):
            yield from _function(function, [name for name in function.__globals__ if not name.startswith("__")], seen)
    else:
        yield getattr(value, "__name__", type(value).__name__)


def _function(function: Any, names: list[str], seen: set[object]) -> Iterator[object]:
    yield _source(function.__module__)
    yield from _parts(
        [function.__defaults__, *(cell.cell_contents for cell in function.__closure__ or ())], names, seen
    )
    if _is_new((function.__module__, tuple(names)), seen):
        yield from _named(function.__globals__, names, seen)


def _named(namespace: dict[str, Any], names: Iterable[str], seen: set[object]) -> Iterator[object]:
    for name in sorted(namespace.keys() & names):
        yield name
        yield from _parts(namespace[name], names, seen)


def _is_new(key: object, seen: set[object]) -> bool:
    is_new = key not in seen
    seen.add(key)
    return is_new
