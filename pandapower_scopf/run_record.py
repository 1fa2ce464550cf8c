"""Record the files that a study has read and the warnings that it has given, for its reports."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

from pandapower_scopf.errors import NotSecure, ScopfWarning

KEY_IN_NET = "_scopf_inputs"  # pandapower's files and comparisons pass over a key that begins with an underscore

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Record(NamedTuple):
    files: list[str]  # their names, without the user's folders
    warnings: list[str]

    def add(self, other: Record) -> None:
        for own, new in zip(self, other, strict=True):
            own += [text for text in dict.fromkeys(new) if text not in own]


class RecordedList(list):
    """The contingencies of a file."""

    record: Record


class RecordedDict(dict):
    """The profiles or scenarios of some files."""

    record: Record


_open_records = ContextVar[tuple[Record, ...]]("open_records", default=())


@contextmanager
def recording() -> Iterator[Record]:
    """Record the enclosed work. It begins with what any enclosing record has."""
    record = Record([], [])
    for outer in _open_records.get():
        record.add(outer)
    token = _open_records.set((*_open_records.get(), record))
    try:
        yield record
    finally:
        _open_records.reset(token)


def note_file(name: str) -> None:
    for record in _open_records.get():
        record.add(Record([name], []))


def give_warning(message: str, is_recorded: bool = True) -> None:
    """Give a `ScopfWarning` that points at the user's own line, however deep in the package the cause was found."""
    for record in _open_records.get() if is_recorded else ():
        record.add(Record([], [message]))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("pandapower_scopf", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ScopfWarning, stacklevel=level)


def find_record(given: Any) -> Record:
    """Return the record that a reader has left on a net, on contingencies or on profiles, or else an empty one."""
    if isinstance(given, RecordedList | RecordedDict):
        return given.record
    files, messages = given.get(KEY_IN_NET, ((), ())) if isinstance(given, Mapping) else ((), ())
    return Record(list(files), list(messages))


def leave_on_net(net: dict[str, Any], record: Record) -> None:
    """Add to the net's own record. It is kept as plain tuples, so that a pickled net needs no class of ours."""
    whole = find_record(net)
    whole.add(record)
    net[KEY_IN_NET] = tuple(map(tuple, whole))


def records_its_reading(read: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a reader leave its record on the list, the dict or the net that it returns."""

    @functools.wraps(read)
    def recorded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        with recording() as record:
            found: Any = read(*arguments, **keywords)
        if type(found) not in (list, dict):
            leave_on_net(found, record)
            return found
        found = RecordedList(found) if isinstance(found, list) else RecordedDict(found)
        found.record = record
        return found

    return recorded


def records_its_run(study: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a study hand its answer the records of its arguments, and its own warnings."""

    @functools.wraps(study)
    def recorded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with recording() as record:
            for given in (*arguments, *keywords.values()):
                record.add(find_record(given))
            try:
                answer: Any = study(*arguments, **keywords)
            except NotSecure as error:
                error.result._keep_record(record)
                raise
        answer._keep_record(record)
        return answer

    return recorded
