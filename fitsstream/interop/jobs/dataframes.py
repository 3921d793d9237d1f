"""A large table as a Dask DataFrame, each of whose partitions seeks to its own rows."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from fitsstream import stages
from fitsstream.core.arguments import checked
from fitsstream.core.errors import StageError, TransportError, UsageError, needs_extra
from fitsstream.core.events import HeaderEvent
from fitsstream.data.schema import TABLES, row_count
from fitsstream.keywords.selector import HDUNames, Selection, hdu_label, is_tiled, parse_hdus
from fitsstream.pipeline.pipeline import read
from fitsstream.transports.endpoints import is_store, scheme_of
from fitsstream.transports.packing import packing_for

_PARTITION_BYTES = 64 << 20


@checked
def to_dask(
    source: str | os.PathLike[str],
    hdu: HDUNames | None = None,
    *,
    columns: Sequence[str] | None = None,
    rows_per_partition: int | None = None,
) -> Any:
    """A table as a lazy `dask.dataframe.DataFrame` of Arrow types, indexed by row from 0.

    Args:
        source: A path or URL that every worker can open and seek in.
        hdu: Which table, if there are several.
        columns: Only these, as for the columns stage.
        rows_per_partition: By default, as many as are stored in 64 MiB.
    """
    with needs_extra("dask", "to_dask"):
        import dask.dataframe

    path = os.fspath(source)
    if not scheme_of(path):
        path = os.path.abspath(path)
    if packing_for(path) or not (
        scheme_of(path) or os.path.isfile(path) or not os.path.lexists(path)
    ):
        raise UsageError(
            "to_dask needs a source that can seek: a plain file or object", source=path
        )
    if rows_per_partition is not None and rows_per_partition < 1:
        raise UsageError("rows_per_partition must be 1 or more")
    version, head = _version(path), _the_table(path, hdu)
    count = row_count(head.layout)
    step = rows_per_partition or max(1, count * _PARTITION_BYTES // max(1, head.layout.size))
    spans = [range(start, min(start + step, count)) for start in range(0, max(1, count), step)]
    part = _Partition(path, version, head.index, tuple(columns or ()))
    divisions = (*(span.start for span in spans), max(0, count - 1))
    meta = part(range(count, count))
    return dask.dataframe.from_map(part, spans, meta=meta, divisions=divisions, label="fits")


def _version(path: str) -> str:
    """A text that is another once the file has changed; always, where that cannot be told."""
    with suppress(OSError, TransportError):  # opening it will say what is wrong
        if is_store(path):
            from fitsstream.transports.net.stores import version

            return version(path)
        if not scheme_of(path):
            status = os.stat(path)
            return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return os.urandom(16).hex()


def _the_table(path: str, hdu: HDUNames | None) -> HeaderEvent:
    selection, tables = Selection(() if hdu is None else parse_hdus(hdu)), []
    with read(path, check_cards=False).events() as events:
        for event in events:
            if isinstance(event, HeaderEvent):
                events.skip(event)
                if selection(event) and event.layout.kind in TABLES and not is_tiled(event.header):
                    tables.append(event)
    if len(tables) > 1:
        names = ", ".join(f"{each.index} {hdu_label(each)}".strip() for each in tables)
        raise StageError(f"there are several tables; choose one of {names}", source=path)
    if not tables:
        raise StageError(f"no uncompressed table is chosen; {selection.inventory()}", source=path)
    return tables[0]


@dataclass(frozen=True, slots=True)
class _Partition:
    path: str = field(repr=False)  # it may hold a password
    version: str
    """Part of Dask's keys, for which a cluster may hold results."""
    index: int
    columns: tuple[str, ...]

    def __call__(self, span: range) -> Any:
        import pandas

        rows = stages.rows(f"{span.start + 1}:{max(span.stop, span.start + 1)}", hdu=1)
        pipeline = read(self.path, check_cards=False) | stages.select(self.index) | rows
        if self.columns:
            pipeline |= stages.columns(*self.columns, hdu=1)
        with pipeline.hdus() as hdus:
            table = next(each for each in hdus if each.index == 1).to_arrow().read_all()
        frame = table.to_pandas(types_mapper=pandas.ArrowDtype)
        frame.index = pandas.RangeIndex(span.start, span.stop)
        return frame
