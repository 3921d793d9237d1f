"""Sources and sinks that hold something other than a plain run of FITS bytes.

The module for each is imported only when one is used, and has one or both of

    def source_events(target, context) -> Events
    def open_sink(target, context, overwrite) -> AsyncContextManager[EventSink]
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

from fitsstream.transports.endpoints import location, scheme_of
from fitsstream.transports.packing import strip_packing

TABLE_FORMATS = ("parquet", "arrow", "csv", "jsonl")


def suffix_of(target: object) -> str:
    """What follows the last dot of a name, before any packing, in lower case."""
    path = location(target) or ""
    if scheme_of(target) in ("http", "https"):
        path = re.sub(r"[?#].*", "", path)
    _, dot, suffix = strip_packing(path).rpartition(".")
    return suffix.lower() if dot else ""


def _is_a(target: object, module: str, name: str) -> bool:
    # Nobody can hold such an object before its module has been imported.
    return isinstance(target, getattr(sys.modules.get(module), name, ()))


def is_tape_device(path: str) -> bool:
    """Whether Linux gives this name to a tape drive."""
    return re.fullmatch(r"/dev/(?:n?st\d+[lma]?|tape(?:/by-\w+/[^/]+)?)", path) is not None


def is_tape(target: object) -> bool:
    if (path := location(target)) is not None:
        return is_tape_device(path) or suffix_of(target) in ("tap", "aws")
    drive = _is_a(target, "fitsstream.transports.tape.drive", "Drive")
    return drive or _is_a(target, "fitsstream.pipeline.tape_sink", "TapeSink")


def offers_arrow(target: object) -> bool:
    return hasattr(type(target), "__arrow_c_stream__")


def _is_arrow(target: object) -> bool:
    first = target[0] if type(target) is list and target else target
    return offers_arrow(first) or suffix_of(target) in ("parquet", "arrow")


def _is_hdu_list(target: object) -> bool:
    return _is_a(target, "astropy.io.fits", "HDUList")


def _is_export(target: object) -> bool:
    return suffix_of(target) in TABLE_FORMATS or _is_a(
        target, "fitsstream.interop.export", "TableSink"
    )


_Routes = dict[str, Callable[[object], bool]]
_SOURCES: _Routes = {
    "pipeline.tape": is_tape,
    "interop.arrow_source": _is_arrow,
    "interop.astropy_objects": _is_hdu_list,
}
_SINKS: _Routes = {"pipeline.tape": is_tape, "interop.export": _is_export}


def container_for(target: object, *, writing: bool = False) -> Any | None:
    """The module that reads `target`, or writes it; None for plain FITS."""
    routes = _SINKS if writing else _SOURCES
    module = next((module for module, takes in routes.items() if takes(target)), None)
    return None if module is None else import_module(f"fitsstream.{module}")
