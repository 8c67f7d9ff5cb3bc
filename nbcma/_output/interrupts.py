"""Ctrl-C and other signals, at moments when the state can be saved."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any

from .._workers.task import flush_output


def _signals(*names: str) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


# These end the process unless it has a handler, and do so after the last save.
_FATAL = _signals("SIGTERM", "SIGHUP", "SIGXCPU")
# Only a handler of the user's is delayed for these. Job schedulers send them as warnings.
_OTHER = _signals("SIGINT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGQUIT", "SIGBREAK")


def _die(number: int) -> None:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


class Interrupts:
    """Lets signals through while the user's code runs, and delays them while the state changes."""

    def __init__(self) -> None:
        self._held, self._pid = True, 0
        self._pending: list[int] = []
        self._handlers: dict[int, Any] = {}  # as they were
        self._fatal = 0

    def _handle(self, number: int, frame: Any) -> None:
        handler, forked = self._handlers[number], os.getpid() != self._pid
        if not callable(handler):
            if forked:
                _die(number)
            self._fatal = number
        if self._held and not forked:
            self._pending.append(number)
        elif callable(handler):
            handler(number, frame)
        else:
            self._pending.append(number)  # in case the objective swallows the exception
            raise SystemExit(128 + number)

    def release(self) -> None:
        """From here on the state is consistent."""
        self._held = False
        while self._pending:
            self._handle(self._pending.pop(0), None)

    def relax(self) -> None:
        """Let further signals through, but keep those that have come for the end."""
        self._held = False

    def hold(self) -> None:
        self._held = True

    @contextlib.contextmanager
    def released(self) -> Iterator[None]:
        held = self._held
        self.release()
        try:
            yield
        finally:
            self._held = held

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        self._pid = os.getpid()
        try:
            for number in _FATAL + _OTHER:
                handler = signal.getsignal(number)
                if callable(handler) or (handler is signal.SIG_DFL and number in _FATAL):
                    self._handlers[number] = handler
                    signal.signal(number, self._handle)
            yield
        finally:
            self.hold()
            for number, handler in self._handlers.items():
                if signal.getsignal(number) == self._handle:  # the user's code may have set another
                    signal.signal(number, handler)
            if self._fatal:
                flush_output()
                _die(self._fatal)  # a container's first process survives this, and exits below
            self.release()
