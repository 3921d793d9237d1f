"""Warnings for the log, of which a crowd must not be able to make a flood."""

from __future__ import annotations

import math
import time

from fitsstream.service.receipts import log

_PERIOD = 60.0  # seconds


class Notices:
    """Passes on so many a minute, and then says how many it has left out."""

    def __init__(self, most: int) -> None:
        self._most, self._count, self._since = most, 0, -math.inf

    def warn(self, message: str, *args: object) -> None:
        if (now := time.monotonic()) >= self._since + _PERIOD:
            if self._count > self._most:
                message += f" ({self._count - self._most} more of this kind were not shown)"
            self._count, self._since = 0, now
        self._count += 1
        if self._count <= self._most:
            last = self._count == self._most
            log.warning(message + "; no more of this kind are shown for a minute" * last, *args)
