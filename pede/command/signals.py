"""Signals that ask the command to stop become an exception, but only where stopping leaves no mess."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGXCPU)


class Signals:
    """Within `with`, a signal waits; within `heeded()`, it raises KeyboardInterrupt with its name."""

    def __init__(self) -> None:
        self._received = ""
        self._heeding = False
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Signals:
        if threading.current_thread() is threading.main_thread():
            taken = [number for number in STOPPING if signal.getsignal(number) not in (signal.SIG_IGN, None)]
            self._handlers = {number: signal.signal(number, self._receive) for number in taken}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @contextmanager
    def heeded(self) -> Iterator[None]:
        self._heeding = True
        try:
            self._stop_if_asked()
            yield
        finally:
            self._heeding = False
            self._stop_if_asked()  # also if a library has swallowed the exception, or turned it into another

    def _receive(self, number: int, _: FrameType | None) -> None:
        self._received = signal.Signals(number).name
        if self._heeding:
            self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        if self._received:
            raise KeyboardInterrupt(self._received)
