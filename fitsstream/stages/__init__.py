"""The built-in stages. Each is a function that returns a Stage.

The command line is made from `_HOMES` and from each function's signature and docstring.
"""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "select": "selection",
    "drop": "selection",
    "keep": "keeping",
    "split": "splitting",
    "set": "header_edits",
    "unset": "header_edits",
    "history": "header_edits",
    "checksum": "checksums",
    "where": "row_filters",
    "rows": "row_filters",
    "gti": "row_filters",
    "region": "row_filters",
    "columns": "column_edits",
    "compute": "column_edits",
    "concat": "joining",
    "segment": "segmenting",
    "sort": "sorting",
    "bin": "binning",
    "histogram": "histograms",
    "to_bintable": "conversion",
    "to_ascii": "conversion",
    "cutout": "cutting",
    "rebin": "rebinning",
    "collapse": "collapsing",
    "stack": "stacking",
    "pixels": "pixel_values",
    "astype": "pixel_values",
    "map_batches": "mapping",
    "compress": "tiles",
    "decompress": "tiles",
    "verify": "verification",
    "repair": "repairs",
    "tap": "callbacks",
}
_PYTHON_ONLY = frozenset({"tap", "map_batches"})

if TYPE_CHECKING:
    from fitsstream.stages.binning import bin as bin
    from fitsstream.stages.callbacks import tap as tap
    from fitsstream.stages.checksums import checksum as checksum
    from fitsstream.stages.collapsing import collapse as collapse
    from fitsstream.stages.column_edits import columns as columns
    from fitsstream.stages.column_edits import compute as compute
    from fitsstream.stages.conversion import to_ascii as to_ascii
    from fitsstream.stages.conversion import to_bintable as to_bintable
    from fitsstream.stages.cutting import cutout as cutout
    from fitsstream.stages.header_edits import history as history
    from fitsstream.stages.header_edits import set as set
    from fitsstream.stages.header_edits import unset as unset
    from fitsstream.stages.histograms import histogram as histogram
    from fitsstream.stages.joining import concat as concat
    from fitsstream.stages.keeping import keep as keep
    from fitsstream.stages.mapping import map_batches as map_batches
    from fitsstream.stages.pixel_values import astype as astype
    from fitsstream.stages.pixel_values import pixels as pixels
    from fitsstream.stages.rebinning import rebin as rebin
    from fitsstream.stages.repairs import repair as repair
    from fitsstream.stages.row_filters import gti as gti
    from fitsstream.stages.row_filters import region as region
    from fitsstream.stages.row_filters import rows as rows
    from fitsstream.stages.row_filters import where as where
    from fitsstream.stages.segmenting import segment as segment
    from fitsstream.stages.selection import drop as drop
    from fitsstream.stages.selection import select as select
    from fitsstream.stages.sorting import sort as sort
    from fitsstream.stages.splitting import split as split
    from fitsstream.stages.stacking import stack as stack
    from fitsstream.stages.tiles import compress as compress
    from fitsstream.stages.tiles import decompress as decompress
    from fitsstream.stages.verification import verify as verify
else:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES)
