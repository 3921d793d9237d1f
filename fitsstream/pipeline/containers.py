"""Paths that hold something other than a plain run of FITS bytes, known by their suffix.

Each module named here is imported only when such a path is used, and has

    def source_events(target, context) -> Events
    def open_sink(target, context, overwrite) -> AsyncContextManager[EventSink]
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

from fitsstream.transports.endpoints import location
from fitsstream.transports.packing import strip_packing

_MODULES = {
    ".tap": "fitsstream.pipeline.tape",
    ".aws": "fitsstream.pipeline.tape",
}


def container_for(target: object) -> Any | None:
    """The module that reads and writes `target`, or None for plain FITS."""
    path = strip_packing(location(target) or "").lower()
    return next((import_module(name) for end, name in _MODULES.items() if path.endswith(end)), None)
