"""Ctrl-C and SIGTERM as a KeyboardInterrupt, which waits while a checkpoint is being written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULTS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class Signals:
    """The handler of both signals. ``terminated`` says whether SIGTERM has come."""

    def __init__(self) -> None:
        self.terminated = self._holding = self._pending = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Handle the signals within, unless the user has a handler of their own."""
        main = threading.current_thread() is threading.main_thread()
        taken = [number for number, default in _DEFAULTS.items() if main and signal.getsignal(number) == default]
        for number in taken:
            signal.signal(number, self._handle)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, _DEFAULTS[number])

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off any signal until the block ends."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        self.check()

    def check(self) -> None:
        """Raise for a signal that was held, or whose exception a library swallowed."""
        if self._pending:
            raise KeyboardInterrupt

    def handled(self) -> None:
        self._pending = False

    def _handle(self, number: int, _: Any) -> None:
        self._pending = True
        self.terminated = self.terminated or number == signal.SIGTERM
        if not self._holding:
            self.check()
