"""Other libraries and formats. Each name is imported, with what it needs, when first used."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "TableSink": "export",
    "batch": "jobs.batching",
    "Outcome": "jobs.batching",
    "read_aips": "aips.source",
    "to_dask": "jobs.dataframes",
}

if TYPE_CHECKING:
    from fitsstream.interop.aips.source import read_aips as read_aips
    from fitsstream.interop.export import TableSink as TableSink
    from fitsstream.interop.jobs.batching import Outcome as Outcome
    from fitsstream.interop.jobs.batching import batch as batch
    from fitsstream.interop.jobs.dataframes import to_dask as to_dask
else:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES)
