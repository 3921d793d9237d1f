"""A signal that asks the runs of live sources to end, once each has finished its file."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

claimed: list[int] = []
"""Signals to take even from a handler, as the command line does from its own."""

_handlers: dict[int, Any] = {}  # those that ours stands in for
_asked = threading.Event()
_runs = 0


def is_asked() -> bool:
    return _asked.is_set()


def _ask(number: int, frame: FrameType | None) -> None:
    _restore()  # so that a second signal does not wait
    _asked.set()


def _restore() -> None:
    while _handlers:
        number, handler = _handlers.popitem()
        if signal.getsignal(number) is _ask:
            signal.signal(number, handler)


@contextmanager
def heeded(wanted: bool = True) -> Iterator[None]:
    """A block in which SIGTERM asks to stop, unless the program handles or ignores it."""
    global _runs
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    if not _runs:
        unheard = [signal.SIGTERM] * (signal.getsignal(signal.SIGTERM) is signal.SIG_DFL)
        for number in {*claimed, *unheard}:
            if signal.getsignal(number) is not signal.SIG_IGN:
                _handlers[number] = signal.signal(number, _ask)
    _runs += 1
    try:
        yield
    finally:
        if not (_runs := _runs - 1):
            _restore()
            _asked.clear()
