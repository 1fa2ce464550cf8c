"""Word the readers' errors and warnings."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from pandapower_scopf.errors import InputError
from pandapower_scopf.run_record import give_warning

MAX_LISTED = 5
MAX_QUOTED_CHARACTERS = 80


def error_at(path: Path, line: int, problem: str) -> InputError:
    return InputError(f"{path.name}, line {line}: {problem}")


def warn(message: str) -> None:
    give_warning(message)


def listing(items: Iterable[object]) -> str:
    """List the first items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - MAX_LISTED:,} more" if len(texts) > MAX_LISTED else ""
    return ", ".join(texts[:MAX_LISTED]) + rest


def quoted(text: str) -> str:
    """Return the text in quotes, cut short if it is long."""
    return repr(text if len(text) <= MAX_QUOTED_CHARACTERS else text[:MAX_QUOTED_CHARACTERS] + "...")
