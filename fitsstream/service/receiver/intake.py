"""The way of one file, however it came: parsed, checked, staged, synced, named and logged.

The bytes are in a part on disk before they are parsed. Without stages that part becomes the file,
so it is the very bytes that were sent; with them it is what the quarantine gets if they fail.
"""

from __future__ import annotations

import hashlib
import math
from abc import abstractmethod
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing
from dataclasses import dataclass, replace
from typing import Any

from fitsstream.core.errors import FitsError, FitsWarning, FormatError, LimitError, TransportError
from fitsstream.core.events import Event, HDUEnd, HeaderEvent, SpecialRecords
from fitsstream.data.sumcheck import SumCheck
from fitsstream.pipeline.naming import BadName
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.pipeline.reader import Reader
from fitsstream.pipeline.sinks import pour
from fitsstream.pipeline.writer import Writer
from fitsstream.runtime.looped import offload, open_runtime
from fitsstream.service.receipts import Receipt, http_status, log, reason_for
from fitsstream.service.receiver.folder import Offer, Part
from fitsstream.service.receiver.names import unique_stem, with_digest
from fitsstream.service.receiver.site import PIECE, Site, uncancelled
from fitsstream.stream.context import Context, Settings
from fitsstream.stream.event_stream import Events
from fitsstream.transports import packing
from fitsstream.transports.base import Bytes, ByteSink, ByteSource
from fitsstream.transports.files import file_sha256

_LONGEST_TEXT = 500  # characters; a receipt must fit in an HTTP header


class Arrival(ByteSource):
    """The bytes of one file, which are in `part` by the time they are read."""

    buffered = True
    resumable = False
    """Whether the part outlives a failure that is not the fault of its bytes."""
    part: Part
    promised: str | None = None
    """The SHA-256 that the sender gave."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.digest = hashlib.sha256()
        self.count = 0
        self.ended = False

    @abstractmethod
    async def _next(self) -> Bytes:
        """The next chunk, which has been through `_note`."""

    def _note(self, chunk: Bytes) -> None:
        self.digest.update(chunk)
        self.count += len(chunk)

    async def read(self) -> Bytes:
        if not self.ended and (chunk := await self._next()):
            return chunk
        self.ended = True
        if self.promised not in (None, found := self.digest.hexdigest()):
            message = f"the sender gave the SHA-256 {self.promised}, but these bytes have {found}"
            raise FormatError(message, source=self.name)
        return b""

    async def drain(self) -> None:
        try:
            while await self.read():
                pass
        except FitsError:
            if self.resumable and not self.ended:
                raise


class _Recording(Arrival):
    def __init__(self, source: ByteSource, part: Part, site: Site) -> None:
        super().__init__(source.name)
        self.part = part
        self._source = source
        self._site = site

    async def _next(self) -> Bytes:
        if chunk := await self._source.read():
            self._site.require_size(self.count + len(chunk))
            self._site.count_bytes(len(chunk))
            await uncancelled(self._keep, chunk)
        return chunk

    def _keep(self, chunk: Bytes) -> None:
        self.part.append(chunk)
        self._note(chunk)


@asynccontextmanager
async def recording(source: ByteSource, site: Site, name: str | None) -> AsyncIterator[Arrival]:
    """An arrival that takes nothing from the source faster than the disk takes it."""
    with closing(await offload(site.folder.new_part, name)) as part:
        yield _Recording(source, part, site)


class _PartSink(ByteSink):
    """Gathers small writes, each of which would cost a trip to a thread."""

    seekable = atomic = True

    def __init__(self, part: Part) -> None:
        self.name = part.path.name
        self._part = part
        self._gathered = bytearray()

    async def write(self, data: Bytes) -> None:
        self._gathered += data
        if len(self._gathered) >= PIECE // 2:
            await self.flush()

    async def patch(self, offset: int, data: bytes) -> None:
        await self.flush()
        await offload(self._part.patch, offset, data)

    async def flush(self) -> None:
        gathered, self._gathered = self._gathered, bytearray()
        await offload(self._part.append, gathered)


@dataclass(frozen=True, slots=True)
class _Lent:
    """An origin whose events go on after the pipeline has closed."""

    events: Events
    needs_loop = True

    def open(self, context: Context) -> tuple[Events, None]:
        return self._events(), None

    async def _events(self) -> Events:
        async for event in self.events:
            yield event


class Intake:
    """`name` is the sender's. A file without one is named by the template, or else uniquely."""

    def __init__(self, site: Site, peer: str, name: str | None = None) -> None:
        self._site, self._rules = site, site.rules
        self._peer, self._name = peer, name
        self._template = None if name else site.rules.template
        self._values: dict[str, Any] = {}
        self._warnings: dict[str, dict[str, Any]] = {}
        self._early: list[FitsWarning] = []
        self._hdus = self._size = 0
        self._output: Part | None = None
        self._consumed = False  # whether the stages left nothing to store
        self._fault: FitsError | None = None

    def warn_later(self, warning: FitsWarning) -> None:
        """A warning from before the file's first byte."""
        self._early.append(warning)

    async def run(self, arrival: Arrival) -> tuple[Receipt, int]:
        """The receipt, and the HTTP status that goes with it."""
        try:
            try:
                await self._examine(arrival)
            except (TransportError, LimitError):
                raise
            except Exception:
                await arrival.drain()  # the quarantine gets all of it
                raise
            receipt = await uncancelled(self._accept, arrival)
            status = 201 if receipt.status == "stored" else 200
        except BaseException as error:
            status, stopped = http_status(error), not isinstance(error, Exception)
            may_pass = stopped or (isinstance(error, TransportError) and status >= 500)
            if arrival.resumable and may_pass:
                raise
            receipt = await self._reject(arrival, error)
            if stopped:
                self._site.announce(receipt)
                raise
        finally:
            if self._output is not None:
                self._output.close()
                self._output.path.unlink(missing_ok=True)
        self._site.announce(receipt)
        return receipt, status

    async def _reject(self, arrival: Arrival, error: BaseException) -> Receipt:
        if isinstance(error, Exception) and not isinstance(error, FitsError):
            log.error("a stage failed on a file from %s", self._peer, exc_info=error)
        reason = reason_for(error)[: 2 * _LONGEST_TEXT]
        receipt = replace(self._receipt(arrival, "quarantined"), error=reason)
        return await uncancelled(self._site.folder.quarantine, arrival.part.path, receipt)

    async def _examine(self, arrival: Arrival) -> None:
        rules = self._rules
        settings = Settings(strict=rules.strict, limits=rules.limits, on_warning=self._tally)
        async with open_runtime() as runtime:
            context = Context(runtime, settings)
            for warning in self._early:
                context.warn(warning)
            async with (
                packing.unpacked(arrival, runtime, self._site.share) as source,
                aclosing(Reader(context).events(source)) as parsed,
                aclosing(self._checked(parsed, context)) as events,
            ):
                wrapper = packing.packing_for(self._name or getattr(self._template, "text", ""))
                # A name that is chosen here must tell the truth about packing.
                repack = not self._name and (wrapper or arrival.part.read(0, 1) != b"S")
                if rules.stages._steps or repack:
                    await self._write(events, context, wrapper)
                async for _ in events:  # even what no stage wanted is checked
                    pass
        if self._fault is not None:  # which a stage has caught
            raise self._fault

    async def _checked(self, events: Events, context: Context) -> Events:
        sums = SumCheck()
        try:
            async for event in events:
                for warning in sums.feed(event):
                    context.warn(warning)
                self._notice(event)
                yield event
        except FitsError as error:
            self._fault = error
            raise

    def _notice(self, event: Event) -> None:
        if type(event) is HeaderEvent:
            self._size += len(event.header.to_bytes()) + event.layout.size
            for keyword in (*self._rules.keywords, *getattr(self._template, "keywords", ())):
                if self._values.get(keyword) is None:
                    self._values[keyword] = event.header.get(keyword)
        elif type(event) is SpecialRecords:
            self._size += len(event.data)
        self._hdus += type(event) is HDUEnd
        self._site.require_size(self._size)  # on the header's word, and after unpacking

    async def _write(
        self, events: Events, context: Context, wrapper: packing.Packing | None
    ) -> None:
        self._output = await offload(self._site.folder.new_part, self._name, ".out")
        async with AsyncExitStack() as stack:
            sink: ByteSink = _PartSink(self._output)
            if wrapper is not None:
                sink = await stack.enter_async_context(
                    packing.packed(sink, wrapper, context.runtime)
                )
            writer = stack.enter_context(closing(Writer(sink, self._rules.limits)))
            pipeline = Pipeline(_Lent(events)) | self._rules.stages
            await pour(await stack.enter_async_context(pipeline._start(context)), [writer])
        self._consumed = not writer.size

    def _tally(self, warning: FitsWarning) -> None:
        first = {"code": warning.code, "message": warning.message[:_LONGEST_TEXT], "count": 0}
        self._warnings.setdefault(warning.code, first | {"hdu": warning.hdu})["count"] += 1

    def _receipt(self, arrival: Arrival, status: str) -> Receipt:
        return Receipt(
            status=status,
            name=self._name,
            peer=self._peer,
            bytes=arrival.count,
            hdus=self._hdus,
            sha256=arrival.digest.hexdigest(),
            keywords={key: _plain(self._values.get(key)) for key in self._rules.keywords},
            warnings=list(self._warnings.values()),
        )

    def _accept(self, arrival: Arrival) -> Receipt:
        offer = self._offer(arrival)
        if offer.part is not None:
            self._site.folder.path_of(offer.receipt.name or "")
            (self._output or arrival.part).sync()
        return self._site.folder.store(offer)

    def _offer(self, arrival: Arrival) -> Offer:
        arrived, sha256 = str(arrival.part.path), arrival.digest.hexdigest()
        if self._consumed:
            return Offer(self._receipt(arrival, "consumed"), None, [arrived])
        name, *others = self._names(sha256)
        stored = sha256 if self._output is None else file_sha256(self._output.path)
        receipt = replace(self._receipt(arrival, "stored"), name=name, stored_sha256=stored)
        if self._output is None:
            return Offer(receipt, arrived, (), *others)
        return Offer(receipt, str(self._output.path), [arrived], *others)

    def _names(self, sha256: str) -> list[str]:
        if self._name:
            return [self._name]
        suffix = ""
        if self._template is not None:
            try:
                name = self._template.fill(self._values)
            except BadName as refusal:
                self._tally(FitsWarning("name-template", refusal.message))
                suffix = self._template.text[len(packing.strip_packing(self._template.text)) :]
            else:
                return [name, with_digest(name, sha256)]
        return [f"{unique_stem()}.fits{suffix}"]


def _plain(value: Any) -> Any:
    """A header's value as JSON can hold it."""
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if isinstance(value, list):
        value = "\n".join(value)
    return value[:_LONGEST_TEXT] if isinstance(value, str) else value
