"""Batches as the bytes of an Arrow IPC file or a Parquet file. Neither needs to seek."""

from __future__ import annotations

import io
from typing import Any

from fitsstream.core.errors import needs_extra
from fitsstream.core.header import Header
from fitsstream.data.batch import Batch
from fitsstream.data.schema import Schema
from fitsstream.interop.arrow.tables import arrow_schema, record_batch
from fitsstream.transports.base import CHUNK

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_ROW_GROUP = 16 * CHUNK  # bytes of Arrow arrays, which are held until their group is written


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
            memory_pool=pa.system_memory_pool(),  # the default one keeps much that was freed
        )

    def add(self, batch: Batch) -> bytes:
        self._group.append(record_batch(batch, self._schema))
        self._held += self._group[-1].nbytes
        if self._held >= _ROW_GROUP:
            self._write_group()
        return self._outbox.take()

    def _write_group(self) -> None:
        group, self._group, self._held = self._group, [], 0
        if group:
            self._writer.write_table(pa.Table.from_batches(group))

    def finish(self) -> bytes:
        self._write_group()
        return super().finish()
