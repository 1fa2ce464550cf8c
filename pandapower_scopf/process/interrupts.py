"""Ctrl-C and like signals, which must neither get lost nor stop a step halfway."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

INTERRUPTING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]


class _Watches(threading.local):
    """What each `sure_interrupts` that this thread is in has seen."""

    def __init__(self) -> None:
        self.seen: list[list[BaseException]] = []


_watches = _Watches()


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
    """Guard a write to the user's net, so that it is not begun after a Ctrl-C and not stopped by one."""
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
