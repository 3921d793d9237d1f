"""Batches as the bytes of an Arrow IPC file or a Parquet file. Neither needs to seek."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

from fitsstream.core.errors import needs_extra
from fitsstream.core.header import Header
from fitsstream.data.batch import Batch
from fitsstream.data.schema import Schema
from fitsstream.interop.arrow.parquet_footer import Footer
from fitsstream.interop.arrow.tables import arrow_schema, record_batch
from fitsstream.transports.base import CHUNK

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_ROW_GROUP = 8 * CHUNK  # bytes of Arrow arrays, which are held until their group is written
_DESCRIBED = 2000  # columns of row groups that pyarrow may hold a description of, at 1 KB each


class _Outbox(io.RawIOBase):
    """A file that keeps what pyarrow writes until it is taken."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pieces.append(bytes(data))
        return len(self._pieces[-1])

    def take(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


class ArrowEncoder:
    batch_bytes = CHUNK

    def __init__(self, schema: Schema, header: Header) -> None:
        self._schema = arrow_schema(schema, header)
        self._outbox = _Outbox()
        self._writer = self._open()

    def _open(self) -> Any:
        return pa.ipc.new_file(self._outbox, self._schema)

    def start(self) -> bytes:
        return self._outbox.take()

    def add(self, batch: Batch) -> bytes:
        self._writer.write_batch(record_batch(batch, self._schema))
        return self._outbox.take()

    def finish(self) -> bytes:
        self._writer.close()
        return self._outbox.take()


class ParquetEncoder(ArrowEncoder):
    def __init__(self, schema: Schema, header: Header) -> None:
        super().__init__(schema, header)
        self._group: list[pa.RecordBatch] = []
        self._held = 0
        self._footer = Footer()
        self._described = self._size = self._shift = 0

    def start(self) -> bytes:
        return self._counted(super().start())

    def _counted(self, data: bytes) -> bytes:
        self._size += len(data)
        return data

    def _open(self) -> Any:
        from pyarrow import parquet

        # Measurements and identifiers seldom repeat, and a dictionary of them costs dearly.
        repetitive = [
            field.name
            for field in self._schema
            if pa.types.is_string(field.type)
            or (pa.types.is_integer(field.type) and field.type.bit_width < 64)
        ]
        return parquet.ParquetWriter(
            self._outbox,
            self._schema,
            use_dictionary=repetitive,
            write_page_checksum=True,
            write_page_index=False,  # whose places in the file Footer would not move
            memory_pool=pa.system_memory_pool(),  # the default one keeps much that was freed
        )

    def add(self, batch: Batch) -> bytes:
        self._group.append(record_batch(batch, self._schema))
        self._held += self._group[-1].nbytes
        if self._held >= _ROW_GROUP:
            self._write_group()
        data = self._counted(self._outbox.take())
        if self._described >= _DESCRIBED:
            data += self._end_part()
            self._writer, self._described = self._open(), 0
            self._shift = self._size - len(self._outbox.take())  # its magic is left out
        return data

    def _end_part(self) -> bytes:
        return self._counted(self._footer.add(super().finish(), self._shift))

    def _write_group(self) -> None:
        group, self._group, self._held = self._group, [], 0
        if group:
            self._writer.write_table(pa.Table.from_batches(group))
            self._described += len(self._schema)

    def finish(self) -> bytes:
        self._write_group()
        return self._end_part()

    def footer(self) -> Iterator[bytes]:
        """What follows `finish`."""
        return self._footer.pieces()

    def close(self) -> None:
        self._footer.close()
