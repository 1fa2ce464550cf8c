"""Warnings that are ignored in one thread only."""

from __future__ import annotations

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThisThread:
    """Stands where a warning filter has the pattern of its message."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def ignored_warnings(category: type[Warning] = Warning, module: str | None = None) -> Iterator[None]:
    """Ignore warnings in this thread only. `warnings.catch_warnings` would swap the filters of all threads."""
    here = _InThisThread()
    entry: Any = ("ignore", here, category, re.compile(module) if module else None, 0)
    filters: Any = warnings.filters
    try:
        filters.insert(0, entry)
        yield
    finally:
        here.thread = None  # another thread's catch_warnings may hold a copy
        for each in (filters, warnings.filters):
            with suppress(ValueError):
                each.remove(entry)  # type: ignore[union-attr]
