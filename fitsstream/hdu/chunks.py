"""Arrays as data events, a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fitsstream.core.events import DataEvent
from fitsstream.data.scaling import Array, Scaling
from fitsstream.transports.base import CHUNK


def data_events(array: Array) -> list[DataEvent]:
    """The bytes of an array that will not change again, a chunk at a time."""
    if not array.size:
        return []
    view = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data.toreadonly()
    return [DataEvent(view[at : at + 2 * CHUNK]) for at in range(0, len(view), 2 * CHUNK)]


def stored_events(physical: Array, scaling: Scaling) -> Iterator[DataEvent]:
    """Pixels as their stored bytes, converted a chunk at a time."""
    flat, step = physical.reshape(-1), CHUNK // 8
    for at in range(0, len(flat), step):
        yield from data_events(scaling.store(flat[at : at + step]))
