"""Sources and sinks that hold something other than a plain run of FITS bytes: tapes.

The module for them is imported only when one is used, and has

    def source_events(target, context) -> Events
    def open_sink(target, context, overwrite) -> AsyncContextManager[EventSink]
"""

from __future__ import annotations

import re
import sys
from importlib import import_module
from typing import Any

from fitsstream.transports.endpoints import location
from fitsstream.transports.packing import strip_packing

# Nobody can hold one of these before its module has been imported.
_TAPE_CLASSES = {
    "fitsstream.transports.tape.drive": "Drive",
    "fitsstream.pipeline.tape_sink": "TapeSink",
}


def is_tape_device(path: str) -> bool:
    """Whether Linux gives this name to a tape drive."""
    return re.fullmatch(r"/dev/(?:n?st\d+[lma]?|tape(?:/by-\w+/[^/]+)?)", path) is not None


def _is_tape(target: object) -> bool:
    if (path := location(target)) is not None:
        return is_tape_device(path) or strip_packing(path).lower().endswith((".tap", ".aws"))
    return any(
        isinstance(target, getattr(sys.modules.get(module), name, ()))
        for module, name in _TAPE_CLASSES.items()
    )


def container_for(target: object) -> Any | None:
    """The module that reads and writes `target`, or None for plain FITS."""
    return import_module("fitsstream.pipeline.tape") if _is_tape(target) else None
