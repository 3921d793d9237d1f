"""Sending what can be read only once, and anything at all over a bare socket."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from fitsstream.core.errors import FitsError, FormatError
from fitsstream.core.limits import Limits
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.pipeline.file_lists import require_present
from fitsstream.pipeline.pipeline import read
from fitsstream.pipeline.splitting import Splitter
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import open_runtime
from fitsstream.service.receipts import Receipt, log
from fitsstream.service.sender.filtered import Chain, filtered, told_in_one_line
from fitsstream.service.sender.outgoing import OutgoingStream, Pace, Paced
from fitsstream.service.sender.planning import mind_packing
from fitsstream.transports import endpoints
from fitsstream.transports.base import ByteSource
from fitsstream.transports.lulls import with_lulls
from fitsstream.transports.packing import unpacked

if TYPE_CHECKING:
    from fitsstream.service.sender.remote import Remote


@dataclass(slots=True)
class Carrier:
    to: str
    remote: Remote | None
    pace: Pace
    chain: Chain
    file_gap: float | None
    on_receipt: Callable[[Receipt], object]
    on_refusal: Callable[[FitsError], object]
    """For one file of a stream that goes on."""

    async def send(self, source: object, name: str) -> Receipt | None:
        """Gives the last receipt."""
        require_present(source)
        is_staged = bool(self.chain.stages._steps)
        if self.remote is None:
            async with self._opened(source, unpack=True, is_staged=False) as (stream, _):
                paced = Paced(stream, self.pace)
                plain = read(paced, check_cards=False)
                with told_in_one_line():
                    await (self.chain.on(paced) if is_staged else plain).write(self.to)
            return None
        async with self._opened(source, unpack=not name, is_staged=is_staged) as (stream, runtime):
            if name:
                return await self._upload_stream(stream, name)
            if self.file_gap is None:
                return await self._upload_each(stream)
            async with with_lulls(stream, runtime, self.file_gap) as watched:
                return await self._upload_each(watched)

    @asynccontextmanager
    async def _opened(
        self, source: object, unpack: bool, is_staged: bool
    ) -> AsyncIterator[tuple[ByteSource, Runtime]]:
        def opening(runtime: Runtime) -> AbstractAsyncContextManager[ByteSource]:
            if is_staged:
                return filtered(self.chain.on(source, self.file_gap), source)
            if is_extended_name(source):
                return filtered(read(source, on_warning=self.chain.on_warning), source)
            return endpoints.open_source(source, runtime)

        async with (
            open_runtime() as runtime,
            opening(runtime) as stored,
            unpacked(stored, runtime) if unpack else nullcontext(stored) as stream,
        ):
            yield stream, runtime

    async def _upload_each(self, stream: ByteSource) -> Receipt | None:
        """Every file of a stream by itself. One that is refused does not hold up the rest."""
        splitter, receipt, count = Splitter(stream, Limits()), None, 0
        while (file := await splitter.next_file(partial(log.warning, "%s"))) is not None:
            count += 1
            try:
                receipt = await self._upload_stream(file, None)
            except FormatError as error:
                if await file.read():
                    raise
                self.on_refusal(error)
        if not count:
            raise FormatError("expected a FITS file, but the input is empty", source=stream.name)
        return receipt

    async def _upload_stream(self, stream: ByteSource, name: str | None) -> Receipt:
        from fitsstream.service.sender.tus_client import Transfer

        assert self.remote is not None
        async with open_runtime() as runtime:
            runtime.spawn((outgoing := OutgoingStream(stream)).fill)
            receipt = await Transfer(self.remote, outgoing, name, self.pace).run()
        if name and receipt.stored_sha256 == receipt.sha256:
            mind_packing(name, outgoing.opening)
        self.on_receipt(receipt)
        return receipt
