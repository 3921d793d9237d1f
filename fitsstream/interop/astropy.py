"""Headers and batches as astropy's objects, and an HDUList as a source."""

from __future__ import annotations

import io
from contextlib import aclosing
from typing import TYPE_CHECKING, Any

from fitsstream.core.errors import FormatError, needs_extra
from fitsstream.core.header import Header
from fitsstream.pipeline.reader import Reader
from fitsstream.runtime.blocking import Runtime
from fitsstream.stream.context import Context
from fitsstream.stream.event_stream import Events
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK, ByteSource

with needs_extra("astropy", "converting to astropy"):
    import numpy as np
    from astropy import units
    from astropy.io import fits

if TYPE_CHECKING:
    from fitsstream.data.batch import Batch


def astropy_header(header: Header) -> fits.Header:
    return fits.Header.fromstring(header.to_bytes())


def astropy_table(batch: Batch) -> Any:
    from astropy.table import Column, MaskedColumn, Table

    from fitsstream.data.display import column_keys
    from fitsstream.data.ragged import Ragged

    schema, columns = batch._rows.schema, []
    for key, column in zip(column_keys(schema), schema.columns, strict=True):
        values = batch.column(column.number - 1)
        if isinstance(values, Ragged):
            values = np.fromiter(values, object, len(values))
        elif values.dtype.kind == "T":  # astropy cannot write numpy's variable-width text
            values = values.astype(f"U{np.strings.str_len(values).max(initial=1)}")
        make = MaskedColumn if hasattr(values, "mask") else Column
        columns.append(make(values, key, unit=_unit(column.unit), copy=False))
    return Table(columns, copy=False)


def _unit(text: str) -> units.UnitBase | None:
    """The unit by the first grammar that knows it. Any other keeps its text, unrecognised."""
    if not text:
        return None
    for grammar in ("fits", "generic", "ogip", "cds"):
        unit = units.Unit(text, format=grammar, parse_strict="silent")
        if not isinstance(unit, units.UnrecognizedUnit):
            break
    return unit


class _Written(io.RawIOBase):
    """The file that astropy writes to."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = np.frombuffer(data, np.uint8).data
        self._spool.append(view)
        return len(view)

    def tell(self) -> int:
        return self._spool.size


class _Spooled(ByteSource):
    def __init__(self, spool: Spool, name: str, runtime: Runtime) -> None:
        self.name, self.size = name, spool.size
        self._chunks = spool.chunks(CHUNK)
        self._runtime = runtime

    async def read(self) -> bytes:
        await self._runtime.checkpoint()
        return next(self._chunks, b"")


async def source_events(hdus: fits.HDUList, context: Context) -> Events:
    """The file that astropy would write.

    It goes through the spool, and not a pipe, because astropy swaps the bytes of the caller's
    arrays in place while it writes them. They must be whole again before any event is seen.
    """
    name = str(hdus.filename() or "HDUList")
    with Spool(context.settings.limits.spool) as spool:
        try:
            await context.runtime.offload(hdus.writeto, _Written(spool), "ignore")
        except (OSError, ValueError, TypeError, fits.VerifyError) as error:
            raise FormatError(f"astropy cannot write it: {error}", source=name) from error
        source = _Spooled(spool, name, context.runtime)
        async with aclosing(Reader(context).events(source)) as events:
            async for event in events:
                yield event
