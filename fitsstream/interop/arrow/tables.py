"""Tables as Arrow: their schema, their batches, and an HDU as a stream of them.

Arrays are made from numpy's buffers, because `pyarrow.array` imports pandas where it is installed,
which doubles the memory and the start-up time of an export.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fitsstream.core.errors import LimitError, needs_extra
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.data.batch import Batch, Rows
from fitsstream.data.display import column_keys
from fitsstream.data.ragged import Ragged, offsets_of
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.data.schema import Schema
from fitsstream.interop.exportable import exportable

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

if TYPE_CHECKING:
    from fitsstream.hdu.view import HDU

# These are in users' files, and so can never change.
HEADER_KEY = b"fits.header"
UNIT_KEY = b"unit"
COMPLEX_PARTS = ("real", "imag")


def arrow_schema(schema: Schema, header: Header) -> pa.Schema:
    """The `pyarrow.Schema` of a table, with its units and its header as metadata."""
    empty = Batch(Rows.empty(schema))
    fields = [
        pa.field(
            key,
            _array(empty.column(column.number - 1)).type,
            metadata={UNIT_KEY: column.unit} if column.unit else None,
        )
        for key, column in zip(column_keys(schema), schema.columns, strict=True)
    ]
    return pa.schema(fields, {HEADER_KEY: _header_text(header, schema.kind)})


def record_batch(batch: Batch, schema: pa.Schema) -> pa.RecordBatch:
    """The batch as a `pyarrow.RecordBatch`, given the `arrow_schema` of its table."""
    arrays = [_array(batch.column(position)) for position in range(len(schema))]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def hdu_reader(hdu: HDU) -> pa.RecordBatchReader:
    """A reader that leaves the data alone until its first batch is asked for.

    DuckDB asks for one stream to learn the schema, and for another to read.
    """
    with hdu._input.located():
        schema = arrow_schema(exportable(hdu._input.head), hdu.header)

    def batches() -> Iterator[pa.RecordBatch]:
        with hdu._input.located():
            for batch in hdu.batches():
                yield record_batch(batch, schema)

    return pa.RecordBatchReader.from_batches(schema, batches())


def _header_text(header: Header, kind: Kind) -> str:
    """The cards end to end, but for those that a filter, before or after, would make untrue."""
    counts = ("GCOUNT",) if kind is Kind.GROUPS else ("NAXIS2", "PCOUNT", "THEAP")
    left_out = (*counts, "CHECKSUM", "DATASUM")
    records = (card.to_bytes() for card in header.cards if card.keyword not in left_out)
    return b"".join(records).decode("latin-1")


def stored_header(schema: pa.Schema) -> Header | None:
    """The header in a schema's metadata, as that of a table with no rows."""
    text = (schema.metadata or {}).get(HEADER_KEY)
    if not text:
        return None
    header = Header.from_bytes(text.decode(errors="replace").encode("latin-1", "replace"))
    for keyword, value in (("NAXIS2", 0), ("PCOUNT", 0), ("GCOUNT", 1)):
        if keyword not in header:
            header[keyword] = value
    return header


def _array(column: Array | Ragged) -> pa.Array:
    if isinstance(column, Ragged):
        return _lists(_flat(column.values), column.offsets)
    array = _flat(column.reshape(-1))
    if 0 in column.shape[1:]:  # Parquet has no fixed-size list of nothing
        return _lists(array, np.zeros(len(column) + 1, np.int64))
    for axis in range(column.ndim - 1, 0, -1):
        kind, count = pa.list_(array.type, column.shape[axis]), math.prod(column.shape[:axis])
        array = pa.Array.from_buffers(kind, count, [None], children=[array])
    return array


def _lists(values: pa.Array, offsets: Array) -> pa.Array:
    buffers = [None, _offsets(offsets)]
    return pa.Array.from_buffers(
        pa.list_(values.type), len(offsets) - 1, buffers, children=[values]
    )


def _flat(column: Array) -> pa.Array:
    values, nulls = split_nulls(column)
    kind, values = values.dtype.kind, np.ascontiguousarray(values)
    if kind == "c":
        return pa.StructArray.from_arrays([_flat(values.real), _flat(values.imag)], COMPLEX_PARTS)
    # NaN is FITS's null (section 5.3), whereas to DuckDB and polars it is the greatest number.
    nulls = np.isnan(values) if kind == "f" else nulls
    valid = _bits(~nulls) if nulls is not None and nulls.any() else None
    if kind in "UT":
        return pa.Array.from_buffers(pa.string(), len(values), [valid, *_text_buffers(values)])
    data = _bits(values) if kind == "b" else pa.py_buffer(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, data])


def _text_buffers(strings: Array) -> tuple[pa.Buffer, pa.Buffer]:
    data: Any
    if strings.dtype.kind == "U" and (codes := strings.view(np.uint32)).max(initial=0) < 128:
        data, sizes = codes[codes != 0].astype(np.uint8), np.strings.str_len(strings)
    else:
        encoded = list(map(str.encode, strings.tolist()))
        data, sizes = b"".join(encoded), np.fromiter(map(len, encoded), np.int64, len(encoded))
    return _offsets(offsets_of(sizes)), pa.py_buffer(data)


def _offsets(offsets: Array) -> pa.Buffer:
    if offsets[-1] >= 2**31:
        raise LimitError(f"a column has {offsets[-1]} elements in one batch, too many for Arrow")
    return pa.py_buffer(offsets.astype(np.int32))


def _bits(truths: Array) -> pa.Buffer:
    return pa.py_buffer(np.packbits(truths, bitorder="little"))
