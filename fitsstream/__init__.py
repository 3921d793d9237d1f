"""Streaming FITS: read once, front to back, from any byte source; change it; write it anywhere."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fitsstream._lazy import lazy_names
from fitsstream._moved import FormerPaths
from fitsstream.core.conversions import use_table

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
    "UsageError": "core.errors",
    "MisfitError": "core.errors",
    "FitsWarning": "core.errors",
    "Pipeline": "pipeline.pipeline",
    "read": "pipeline.pipeline",
    "parse": "pipeline.pipeline",
    "merge": "pipeline.merging",
    "watch": "pipeline.watching",
    "Stage": "stream.stage",
    "stage": "stream.stage",
    "hdu_stage": "hdu.stage",
    "EventStream": "stream.event_stream",
    "Folder": "pipeline.folder",
    "Report": "pipeline.sinks",
    "build": "pipeline.building",
    "Image": "hdu.arrays",
    "Table": "hdu.arrays",
    "HDU": "hdu.view",
    "AsyncHDU": "hdu.view",
    "Batch": "data.batch",
    "Ragged": "data.ragged",
    "Slab": "data.images",
}
_SUBPACKAGES = ("stages", "interop", "service", "tape", "verify")

if TYPE_CHECKING:
    from fitsstream import interop as interop
    from fitsstream import service as service
    from fitsstream import stages as stages
    from fitsstream import tape as tape
    from fitsstream import verify as verify
    from fitsstream.core.card import Card as Card
    from fitsstream.core.errors import FitsError as FitsError
    from fitsstream.core.errors import FitsWarning as FitsWarning
    from fitsstream.core.errors import FormatError as FormatError
    from fitsstream.core.errors import LimitError as LimitError
    from fitsstream.core.errors import MisfitError as MisfitError
    from fitsstream.core.errors import StageError as StageError
    from fitsstream.core.errors import TransportError as TransportError
    from fitsstream.core.errors import TruncatedError as TruncatedError
    from fitsstream.core.errors import UsageError as UsageError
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
    from fitsstream.hdu.arrays import Image as Image
    from fitsstream.hdu.arrays import Table as Table
    from fitsstream.hdu.stage import hdu_stage as hdu_stage
    from fitsstream.hdu.view import HDU as HDU
    from fitsstream.hdu.view import AsyncHDU as AsyncHDU
    from fitsstream.pipeline.building import build as build
    from fitsstream.pipeline.folder import Folder as Folder
    from fitsstream.pipeline.merging import merge as merge
    from fitsstream.pipeline.pipeline import Pipeline as Pipeline
    from fitsstream.pipeline.pipeline import parse as parse
    from fitsstream.pipeline.pipeline import read as read
    from fitsstream.pipeline.sinks import Report as Report
    from fitsstream.pipeline.watching import watch as watch
    from fitsstream.stream.event_stream import EventStream as EventStream
    from fitsstream.stream.stage import Stage as Stage
    from fitsstream.stream.stage import stage as stage
else:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES, _SUBPACKAGES)


def _opener(use: str, target: object) -> Callable[..., Any] | None:
    from fitsstream.pipeline.formats import opener

    return opener(use, target)


use_table(_opener)
sys.meta_path.append(FormerPaths())
