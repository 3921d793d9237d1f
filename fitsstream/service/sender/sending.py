"""Sending files and streams, several at once."""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import anyio

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsError, FormatError, TransportError, UsageError, os_errors
from fitsstream.core.limits import Limits
from fitsstream.interop.cfitsio.brackets import parse_name
from fitsstream.pipeline.extended_names import as_meant, is_extended_name
from fitsstream.pipeline.file_lists import expanded, require_present
from fitsstream.pipeline.pipeline import read
from fitsstream.pipeline.splitting import Splitter
from fitsstream.runtime import pool
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import first_error, offload, open_runtime
from fitsstream.service.receipts import Receipt, log
from fitsstream.service.sender.filtered import filtered
from fitsstream.service.sender.outgoing import Outgoing, OutgoingFile, OutgoingStream, Pace, Paced
from fitsstream.transports import endpoints
from fitsstream.transports.base import ByteSource
from fitsstream.transports.lulls import with_lulls
from fitsstream.transports.net.urls import Address, checked_token, parse_address
from fitsstream.transports.packing import strip_packing, unpacked

if TYPE_CHECKING:
    from fitsstream.transports.net.webclient import Client


@checked
async def send(
    *sources: object,
    to: str,
    parallel: int = 4,
    rate: int | None = None,
    token: str | None = None,
    file_gap: float | None = None,
    on_receipt: Callable[[Receipt], object] | None = None,
    on_progress: Callable[[int, int | None], object] | None = None,
) -> list[Receipt | None]:
    """Send each source, and give its receipt: the last, for a stream, and None over a bare socket.

    A source that fails does not stop the others. Its error is raised at the end, with a note for
    each further one.

    Args:
        sources: Any source of bytes that `read` takes. A file or a URL keeps its name, and
            the files of a folder keep their paths from there. A name with CFITSIO's brackets
            is sent as what they make of the file.
        to: The receiver. An HTTP path that ends in / is a folder; any other is the file's name.
        parallel: How many sources are under way at once.
        rate: Bytes a second, for all of them together.
        token: The bearer token for HTTP.
        file_gap: Seconds of silence behind a complete HDU that end a file in a stream.
        on_receipt: Called with the receipt of each file that is accepted.
        on_progress: Called with the bytes sent, and the total if all sources are files.
    """
    address = parse_address(to)
    if not sources:
        raise UsageError("send needs at least one source")
    if min(each for each in (parallel, rate, file_gap) if each is not None) <= 0:
        raise UsageError("parallel, rate and file_gap must be above 0")
    sources = tuple(await offload(expanded, sources))
    if address.is_http and _given_name(address) and len(sources) > 1:
        raise UsageError("several sources need a URL that ends in /", source=address.name)
    paths = [path for path in map(_file_path, sources) if path is not None]
    total = sum(map(os.path.getsize, paths)) if len(paths) == len(sources) else None
    pace = Pace(rate, lambda done: on_progress and on_progress(done, total and max(total, done)))
    receipts: list[Receipt | None] = [None] * len(sources)
    waiting = iter(enumerate(sources))

    async def work(carrier: _Carrier) -> None:
        for number, source in waiting:
            try:
                require_present(source)
                receipts[number] = await carrier.send(source)
            except FitsError as error:
                carrier.failures.append(error)

    async with AsyncExitStack() as stack:
        stack.enter_context(pool.in_use)
        client = None
        if address.is_http:
            from fitsstream.transports.net.webclient import open_client

            opening = open_client(address, None if token is None else checked_token(token))
            client = await stack.enter_async_context(opening)
        carrier = _Carrier(to, client, pace, file_gap, on_receipt)
        await _together([partial(work, carrier)] * min(parallel, len(sources)))
    if carrier.failures:
        # A failure of the network leads, as it has the highest exit status.
        first, *others = sorted(carrier.failures, key=lambda e: not isinstance(e, TransportError))
        for other in others:
            first.add_note(f"also: {other}")
        raise first
    return receipts


async def _together(jobs: list[Callable[[], Coroutine[Any, Any, None]]]) -> None:
    try:
        async with anyio.create_task_group() as group:
            for job in jobs:
                group.start_soon(job)
    except BaseExceptionGroup as errors:
        raise first_error(errors) from None


def _given_name(address: Address) -> bool:
    return bool(address.path) and not address.path.endswith("/")


def _file_path(source: object) -> str | None:
    path = None if endpoints.scheme_of(source) else endpoints.location(source)
    return path if path not in (None, "-") and os.path.isfile(path or "") else None


def _own_name(source: object) -> str:
    """What a file or a download is called. A stream has no name."""
    if is_extended_name(source):
        within = getattr(source, "within", None)
        return strip_packing(within or _own_name(as_meant(parse_name(str(source)).path)))
    if endpoints.scheme_of(source) in ("http", "https"):
        return parse_address(str(source)).path.rpartition("/")[2]
    return getattr(source, "within", None) or os.path.basename(_file_path(source) or "")


@dataclass(slots=True)
class _Carrier:
    to: str
    client: Client | None
    pace: Pace
    file_gap: float | None
    on_receipt: Callable[[Receipt], object] | None
    failures: list[FitsError] = field(default_factory=list)

    async def send(self, source: object) -> Receipt | None:
        if self.client is None:
            async with self._opened(source, unpack=True) as (stream, _):
                await read(Paced(stream, self.pace), check_cards=False).write(self.to)
            return None
        address = self.client.address
        name = address.path[1:] + ("" if _given_name(address) else _own_name(source))
        if (path := _file_path(source)) is not None:
            with os_errors("open", path):
                handle = open(path, "rb")  # noqa: SIM115
            with handle:
                file = OutgoingFile(handle.fileno(), path)
                # First, so that the receiver can refuse damaged bytes before they have a name.
                file.sha256 = await file.digest_of(file.size)
                return await self._upload(file, name)
        async with self._opened(source, unpack=not name) as (stream, runtime):
            if name.endswith("/"):
                message = "a stream needs a file's name in the URL, or else no path"
                raise UsageError(message, source=address.name)
            if name:
                return await self._upload_stream(stream, name)
            if self.file_gap is None:
                return await self._upload_each(stream)
            async with with_lulls(stream, runtime, self.file_gap) as watched:
                return await self._upload_each(watched)

    @asynccontextmanager
    async def _opened(
        self, source: object, unpack: bool
    ) -> AsyncIterator[tuple[ByteSource, Runtime]]:
        opening = filtered if is_extended_name(source) else endpoints.open_source
        async with (
            open_runtime() as runtime,
            opening(source, runtime) as stored,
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
                self.failures.append(error)
        if not count:
            raise FormatError("expected a FITS file, but the input is empty", source=stream.name)
        return receipt

    async def _upload_stream(self, stream: ByteSource, name: str | None) -> Receipt:
        async with open_runtime() as runtime:
            runtime.spawn((outgoing := OutgoingStream(stream)).fill)
            return await self._upload(outgoing, name)

    async def _upload(self, outgoing: Outgoing, name: str | None) -> Receipt:
        from fitsstream.service.sender.tus_client import Transfer

        assert self.client is not None
        receipt = await Transfer(self.client, outgoing, name, self.pace).run()
        if self.on_receipt is not None:
            self.on_receipt(receipt)
        return receipt
