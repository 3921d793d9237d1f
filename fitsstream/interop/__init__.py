"""Other libraries and formats. Each name is imported, with what it needs, when first used."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "TableSink": "export",
    "batch": "batching",
    "read_aips": "aips",
    "to_dask": "dataframes",
}

if TYPE_CHECKING:
    from fitsstream.interop.aips import read_aips as read_aips
    from fitsstream.interop.batching import batch as batch
    from fitsstream.interop.dataframes import to_dask as to_dask
    from fitsstream.interop.export import TableSink as TableSink
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_names(__name__, _HOMES)

    def __dir__():
        return __all__
