"""A setting of the whole process that several threads need at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from pandapower_scopf.process.forks import call_in_forked_children
from pandapower_scopf.process.interrupts import held_interrupts


class SharedSetting:
    """A process-wide setting that the first thread to enter makes, and the last one to leave undoes."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._undo = ExitStack()
        self._users: list[int] = []  # the identifiers of the threads that have entered
        self._changed = threading.Condition()
        call_in_forked_children(self._forget_other_threads)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        has_entered = False
        try:
            with held_interrupts(), self._changed:
                if not self._users:
                    self._undo.enter_context(self._setting())
                self._users.append(threading.get_ident())
                has_entered = True
            yield
        finally:
            with held_interrupts(), self._changed:
                if has_entered:
                    self._users.remove(threading.get_ident())
                if not self._users:
                    self._undo.close()
                    self._changed.notify_all()

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Wait until no thread uses the setting, and keep them all out meanwhile."""
        with self._changed:
            self._changed.wait_for(lambda: not self._users)
            yield

    def _forget_other_threads(self) -> None:
        """Release what the parent's other threads held at a fork. In the child they would never leave."""
        self._changed = threading.Condition()
        self._users = [user for user in self._users if user == threading.get_ident()]
        if not self._users:
            self._undo.close()
