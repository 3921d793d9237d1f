"""The table of formats: the one way from a lower floor to a higher one.

A line has a use, a test of a name or an object, and the function that opens it, which is imported
when first used. The first line that matches wins. By use, the function is called as

    name      (name) -> the path and the stages that it spells
    bracket   (what a destination ends in) -> the stage that it spells
    source    (target, context) -> Events
    content   (open source, context) -> Events, chosen by the first bytes of one with no name
    feed      (target, context) -> AsyncContextManager[Feed], for a live source
    sink      (target, context, overwrite) -> AsyncContextManager[EventSink]
    table     (first batch, later batches, Table, context) -> Events
    astropy, arrow, html      (value) -> the same, as that
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from fitsstream.pipeline.contents import is_arrow, is_text_table
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.transports.endpoints import location, scheme_of
from fitsstream.transports.packing import strip_packing

TABLE_FORMATS = ("parquet", "arrow", "csv", "jsonl")
TEXT_SOURCES = ("csv", "tsv", "ecsv")

_Test = Callable[[object], bool]


class Format(NamedTuple):
    use: str
    matches: _Test
    module: str
    function: str


def suffix_of(target: object) -> str:
    """What follows the last dot of a name, before any packing, in lower case."""
    path = "" if _is_kafka(target) else location(target) or ""  # dots in a topic mean nothing
    if scheme_of(target) in ("http", "https"):
        path = re.sub(r"[?#].*", "", path)
    _, dot, suffix = strip_packing(path).rpartition(".")
    return suffix.lower() if dot else ""


def _suffix(*suffixes: str) -> _Test:
    return lambda target: suffix_of(target) in suffixes


def _type(module: str, name: str) -> _Test:
    # Nobody can hold such an object before its module has been imported.
    return lambda target: isinstance(target, getattr(sys.modules.get(module), name, ()))


def is_tape_device(target: object) -> bool:
    """Whether Linux gives this name to a tape drive."""
    drives = r"/dev/(?:n?st\d+[lma]?|tape(?:/by-\w+/[^/]+)?)"
    return re.fullmatch(drives, location(target) or "") is not None


def is_tape(target: object) -> bool:
    return any(test(target) for test in _TAPES)


def _reconnects(target: object) -> bool:
    is_socket = scheme_of(target) in ("tcp", "tls", "unix")
    return is_socket and "reconnect" in str(target).partition("#")[2].split(",")


def _is_kafka(target: object) -> bool:
    return scheme_of(target) == "kafka"


def _is_text(target: object) -> bool:
    """A watched folder hands over its files' bytes, under their names."""
    name = getattr(target, "name", "") if _HELD(target) else target
    return suffix_of(name) in TEXT_SOURCES


def _offers_arrow(target: object) -> bool:
    first = target[0] if type(target) is list and target else target
    return hasattr(type(first), "__arrow_c_stream__")


_TAPES = (
    is_tape_device,
    _suffix("tap", "aws"),
    _type("fitsstream.tape.media.drive", "Drive"),
    _type("fitsstream.tape.sink", "TapeSink"),
)
_WATCHED = _type("fitsstream.pipeline.watching", "Watched")
_HELD = _type("fitsstream.pipeline.feeds", "Held")
_HEADER = _type("fitsstream.core.header", "Header")
_BATCH = _type("fitsstream.data.batch", "Batch")

FORMATS = (
    Format("name", is_extended_name, "interop.cfitsio.names", "translate"),
    Format("bracket", bool, "interop.cfitsio.destinations", "compression"),
    Format("feed", _type("fitsstream.pipeline.feeds", "Feed"), "pipeline.feeds", "as_it_is"),
    Format("feed", _WATCHED, "live.folders.feed", "open_feed"),
    Format("feed", _reconnects, "live.bare", "open_feed"),
    Format("feed", lambda target: scheme_of(target) == "indi", "live.indi", "open_feed"),
    Format("feed", _is_kafka, "live.kafka.source", "open_feed"),
    Format("source", is_tape, "tape.source", "source_events"),
    Format("source", _offers_arrow, "interop.arrow.source", "source_events"),
    Format("source", _suffix("parquet", "arrow"), "interop.arrow.source", "source_events"),
    Format("source", _type("astropy.io.fits", "HDUList"), "interop.astropy", "source_events"),
    Format("source", _is_text, "interop.text.source", "source_events"),
    Format("content", is_arrow, "interop.arrow.source", "source_events"),
    Format("content", is_text_table, "interop.text.source", "stream_events"),
    Format("sink", _is_kafka, "live.kafka.sink", "open_sink"),
    Format("sink", is_tape, "tape.sink", "open_sink"),
    Format("sink", _suffix(*TABLE_FORMATS), "interop.export", "open_sink"),
    Format("sink", _type("fitsstream.interop.export", "TableSink"), "interop.export", "open_sink"),
    Format("table", _offers_arrow, "interop.arrow.source", "table_events"),
    Format("arrow", _type("fitsstream.hdu.view", "HDU"), "interop.arrow.tables", "hdu_reader"),
    Format("astropy", _HEADER, "interop.astropy", "astropy_header"),
    Format("astropy", _BATCH, "interop.astropy", "astropy_table"),
    Format("html", _HEADER, "interop.notebook", "header_html"),
    Format("html", _BATCH, "interop.notebook", "batch_html"),
)
_BY_USE = {line.use: [each for each in FORMATS if each.use == line.use] for line in FORMATS}


def is_for(use: str, target: object) -> bool:
    """Whether `opener` would find anything. Nothing is imported."""
    return any(line.matches(target) for line in _BY_USE.get(use, ()))


def opener(use: str, target: object) -> Callable[..., Any] | None:
    """The function that opens `target` for this use; None for plain FITS."""
    for line in _BY_USE[use]:
        if line.matches(target):
            found: Callable[..., Any] = getattr(
                import_module(f"fitsstream.{line.module}"), line.function
            )
            return found
    return None
