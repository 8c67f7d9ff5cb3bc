"""Ctrl-C, at moments when the state can be saved."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupts:
    """Lets Ctrl-C through while the user's code runs, and delays it while the state changes."""

    def __init__(self) -> None:
        self._held, self._pending = True, False

    def _handle(self, number: int, frame: Any) -> None:
        if not self._held:
            raise KeyboardInterrupt
        self._pending = True

    def release(self) -> None:
        """From here on the state is consistent."""
        self._held = False
        if self._pending:
            self._pending = False
            raise KeyboardInterrupt

    def hold(self) -> None:
        self._held = True

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.release()
