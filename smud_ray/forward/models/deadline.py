"""Ends a call of a Python function that runs past its timeout."""

import ctypes
import faulthandler
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_log = logging.getLogger("smud_ray")

# Seconds that compiled code may overrun a timeout before its worker is ended.
_GRACE = 5.0


class Overtime(BaseException):
    """Not an `Exception`, so that a model's own handlers let it pass."""


@contextmanager
def deadline(seconds: float, expendable: bool) -> Iterator[None]:
    """Raises `Overtime` in the block. If `expendable`, a block that outlasts that ends the process.

    An alarm signal also breaks a wait. But Windows has none, and only the main thread gets one.
    """
    alarm = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if expendable:  # Compiled code looks at neither Python's signals nor its exceptions.
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True, file=2)
    try:
        with _alarm(seconds) if alarm else _timer(seconds, expendable):
            yield
    finally:
        if expendable:
            faulthandler.cancel_dump_traceback_later()


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    def ring(*_: object) -> None:
        raise Overtime

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@contextmanager
def _timer(seconds: float, expendable: bool) -> Iterator[None]:
    """Another thread has the interpreter raise in this one, at its next line of Python."""
    thread, ended, raising = threading.get_ident(), threading.Event(), threading.Lock()

    def watch() -> None:
        ended.wait(seconds)
        with raising:
            if ended.is_set():
                return
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread), ctypes.py_object(Overtime)
            )
        if not expendable:
            _explain_once()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        with raising:
            ended.set()


@cache
def _explain_once() -> None:
    _log.warning(
        "A call of the model has passed its `timeout`. On Windows, or outside the main thread, "
        "this process cannot end a call while it waits or runs compiled code, so the call fails "
        "only when that is over. On Ray, without the address inline, it is ended."
    )
