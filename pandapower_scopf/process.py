"""What belongs to the user's whole process, borrowed so that threads leave nothing behind: BLAS, warnings, signals."""

from __future__ import annotations

import re
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

INTERRUPTING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]

_blas_lock = threading.Lock()


class _Watches(threading.local):
    """What each `sure_interrupts` that this thread is in has seen."""

    def __init__(self) -> None:
        self.seen: list[list[BaseException]] = []


_watches = _Watches()


class SharedSetting:
    """A process-wide setting that the first thread to enter makes, and the last one to leave undoes."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting, self._undo = setting, ExitStack()
        self._users, self._changed = 0, threading.Condition()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        entered = False
        try:
            with held_interrupts(), self._changed:
                if not self._users:
                    self._undo.enter_context(self._setting())
                self._users, entered = self._users + 1, True
            yield
        finally:
            with held_interrupts(), self._changed:
                self._users -= entered
                if not self._users:
                    self._undo.close()
                    self._changed.notify_all()

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Waits until no thread uses the setting, and keeps them all out meanwhile."""
        with self._changed:
            self._changed.wait_for(lambda: not self._users)
            yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices here are small, so more threads only fight the workers for cores.

    Some libraries let only the thread that set a limit lift it. So each thread limits, and restores, what no other has.
    All computing happens in here, also what no entry point guards, so no Ctrl-C is lost in it.
    """
    with sure_interrupts(), ExitStack() as undo:
        with held_interrupts(), _blas_lock:
            blas = ThreadpoolController().select(user_api="blas")
            threaded = [each["filepath"] for each in blas.info() if (each["num_threads"] or 1) > 1]
            if threaded:
                undo.enter_context(blas.select(filepath=threaded).limit(limits=1))
        yield


class _InThisThread:
    """Stands where a warning filter has the pattern of its message."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _message: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def ignored_warnings(category: type[Warning] = Warning, module: str | None = None) -> Iterator[None]:
    """For this thread only. `warnings.catch_warnings` swaps the filters of all, and two at once leave one behind."""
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


@contextmanager
def held_interrupts() -> Iterator[list[BaseException]]:
    """Ctrl-C, or what a handler of a like signal raises, waits in the yielded list and is raised on leaving.

    For code that must not stop halfway, and for callbacks from C, which would lose the exception.
    """
    held: list[BaseException] = []
    try:
        with _handlers_wrapped(partial(_note, held, False)):
            yield held
    finally:
        if held:
            raise min(held, key=lambda error: isinstance(error, Exception))  # an interrupt outranks an error


@contextmanager
def sure_interrupts() -> Iterator[list[BaseException]]:
    """Ctrl-C is raised at once as ever. A finaliser or a library may swallow it, or turn it into an error.

    So it is raised again by the next `raise_lost_interrupt`, or on leaving.
    """
    seen: list[BaseException] = []
    outer = _watches.seen
    try:
        _watches.seen = [*outer, seen]
        with _handlers_wrapped(partial(_note, seen, True)):
            yield seen
    except Exception:
        if not seen:
            raise
    finally:
        _watches.seen = outer
    if seen:
        raise seen[0] from None


def raise_lost_interrupt() -> None:
    """Call between pieces of work. If they go on after a Ctrl-C, something has swallowed it."""
    for seen in _watches.seen:
        if seen:
            raise seen[0] from None


@contextmanager
def all_or_nothing() -> Iterator[None]:
    """For writing to the user's net: not begun after a Ctrl-C, and not stopped by one."""
    with held_interrupts():
        raise_lost_interrupt()
        yield


def _note(noted: list[BaseException], passes_on: bool, handler: Callable[..., Any], *arguments: Any) -> None:
    try:
        handler(*arguments)
    except BaseException as error:
        noted.append(error)
        if passes_on:
            raise


@contextmanager
def _handlers_wrapped(wrapper: Callable[..., None]) -> Iterator[None]:
    """Python runs signal handlers in the main thread only, so other threads have nothing to do."""
    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in INTERRUPTING:
                if callable(handler := signal.getsignal(number)):
                    wrapped = partial(wrapper, handler)
                    undo.callback(_restore, number, wrapped, handler)
                    signal.signal(number, wrapped)
        yield


def _restore(number: int, wrapped: Callable[..., None], handler: Callable[..., Any]) -> None:
    if signal.getsignal(number) is wrapped:  # a handler may have installed another
        signal.signal(number, handler)
