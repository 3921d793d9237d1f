"""Streaming FITS: read once, front to back, from any byte source; change it; write it anywhere."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

__version__ = "0.1.0"

_HOMES = {
    "Card": "core.card",
    "Header": "core.header",
    "Kind": "core.layout",
    "Layout": "core.layout",
    "Limits": "core.limits",
    "Parser": "core.parser",
    "Serializer": "core.serializer",
    "Event": "core.events",
    "FileStart": "core.events",
    "HeaderEvent": "core.events",
    "DataEvent": "core.events",
    "HeapEvent": "core.events",
    "HDUEnd": "core.events",
    "SpecialRecords": "core.events",
    "FileEnd": "core.events",
    "FitsError": "core.errors",
    "FormatError": "core.errors",
    "TruncatedError": "core.errors",
    "LimitError": "core.errors",
    "StageError": "core.errors",
    "TransportError": "core.errors",
    "FitsWarning": "core.errors",
    "Pipeline": "pipeline.pipeline",
    "read": "pipeline.pipeline",
    "parse": "pipeline.pipeline",
    "merge": "pipeline.merging",
    "Stage": "pipeline.stage",
    "stage": "pipeline.stage",
    "EventStream": "pipeline.stream",
    "Report": "pipeline.sinks",
    "build": "pipeline.building",
    "Image": "pipeline.building",
    "Table": "pipeline.building",
    "HDU": "pipeline.hdus",
    "AsyncHDU": "pipeline.hdus",
    "Batch": "data.batch",
    "Ragged": "data.ragged",
    "Slab": "data.images",
}

if TYPE_CHECKING:
    from fitsstream.core.card import Card as Card
    from fitsstream.core.errors import FitsError as FitsError
    from fitsstream.core.errors import FitsWarning as FitsWarning
    from fitsstream.core.errors import FormatError as FormatError
    from fitsstream.core.errors import LimitError as LimitError
    from fitsstream.core.errors import StageError as StageError
    from fitsstream.core.errors import TransportError as TransportError
    from fitsstream.core.errors import TruncatedError as TruncatedError
    from fitsstream.core.events import DataEvent as DataEvent
    from fitsstream.core.events import Event as Event
    from fitsstream.core.events import FileEnd as FileEnd
    from fitsstream.core.events import FileStart as FileStart
    from fitsstream.core.events import HDUEnd as HDUEnd
    from fitsstream.core.events import HeaderEvent as HeaderEvent
    from fitsstream.core.events import HeapEvent as HeapEvent
    from fitsstream.core.events import SpecialRecords as SpecialRecords
    from fitsstream.core.header import Header as Header
    from fitsstream.core.layout import Kind as Kind
    from fitsstream.core.layout import Layout as Layout
    from fitsstream.core.limits import Limits as Limits
    from fitsstream.core.parser import Parser as Parser
    from fitsstream.core.serializer import Serializer as Serializer
    from fitsstream.data.batch import Batch as Batch
    from fitsstream.data.images import Slab as Slab
    from fitsstream.data.ragged import Ragged as Ragged
    from fitsstream.pipeline.building import Image as Image
    from fitsstream.pipeline.building import Table as Table
    from fitsstream.pipeline.building import build as build
    from fitsstream.pipeline.hdus import HDU as HDU
    from fitsstream.pipeline.hdus import AsyncHDU as AsyncHDU
    from fitsstream.pipeline.merging import merge as merge
    from fitsstream.pipeline.pipeline import Pipeline as Pipeline
    from fitsstream.pipeline.pipeline import parse as parse
    from fitsstream.pipeline.pipeline import read as read
    from fitsstream.pipeline.sinks import Report as Report
    from fitsstream.pipeline.stage import Stage as Stage
    from fitsstream.pipeline.stage import stage as stage
    from fitsstream.pipeline.stream import EventStream as EventStream
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_names(__name__, _HOMES)

    def __dir__():
        return [*__all__, "__version__"]
