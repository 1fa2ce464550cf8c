"""The threads of the numerical libraries during a run."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import ThreadpoolController

from pandapower_scopf.process.forks import call_in_forked_children
from pandapower_scopf.process.interrupts import held_interrupts, sure_interrupts

Answer = TypeVar("Answer")

_blas_lock = threading.Lock()


def _renew_blas_lock() -> None:
    """Replace the lock after a fork, at which another thread may have held it."""
    global _blas_lock
    _blas_lock = threading.Lock()


call_in_forked_children(_renew_blas_lock)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The matrices here are small, so more threads only fight the workers for cores.

    Some libraries let only the thread that set a limit lift it. So each thread limits, and restores, what no other has.
    All computing happens in here, also what no entry point guards. So no Ctrl-C is lost in it, and the thread of
    `call_in_side_thread` ends with it.
    """
    with sure_interrupts(), ExitStack() as undo:
        with held_interrupts(), _blas_lock:
            blas = ThreadpoolController().select(user_api="blas")
            threaded = [each["filepath"] for each in blas.info() if (each["num_threads"] or 1) > 1]
            if threaded:
                undo.enter_context(blas.select(filepath=threaded).limit(limits=1))
        undo.callback(_side_thread.stop)
        yield


def call_in_side_thread(function: Callable[[], Answer]) -> Answer:
    """Call `function` in a thread that is not the user's, wait for it, and return its answer.

    This is for a library that keeps settings or a pool of workers for each thread that calls it.
    """
    answer: Future[Answer] = Future()
    _side_thread.send(_Request(function, answer))
    return answer.result()


class _Request(NamedTuple):
    function: Callable[[], Any]
    answer: Future[Any]


class _SideThread(threading.local):
    """One thread beside each calling thread. It serves many calls, as starting it takes as long as a small solve.

    A ThreadPoolExecutor would hang after a fork, and refuse the user's threads once the main thread has ended.
    """

    def __init__(self) -> None:
        self._thread = threading.Thread()
        self._requests: SimpleQueue[_Request | None] = SimpleQueue()

    def send(self, request: _Request) -> None:
        """Hand over a request. The thread is started if it has not begun, has ended, or was left behind by a fork."""
        if not self._thread.is_alive():
            self._requests = SimpleQueue()
            self._thread = threading.Thread(target=_serve, args=[self._requests], name="pandapower-scopf", daemon=True)
            self._thread.start()
        self._requests.put(request)

    def stop(self) -> None:
        """Let the thread finish its request, and wait for it to end."""
        if self._thread.is_alive():
            with held_interrupts():
                self._requests.put(None)
                self._thread.join()


def _serve(requests: SimpleQueue[_Request | None]) -> None:
    while request := requests.get():
        try:
            request.answer.set_result(request.function())
        except BaseException as error:
            request.answer.set_exception(error)


_side_thread = _SideThread()
