"""A source with stages or with CFITSIO's brackets, as the bytes that its pipeline writes."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from fitsstream.core.errors import FitsError, FitsWarning
from fitsstream.core.limits import Limits
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import open_runtime
from fitsstream.runtime.queue import Queue
from fitsstream.stream.blame import in_one_line
from fitsstream.stream.stage import Stage
from fitsstream.transports.base import Bytes, ByteSource
from fitsstream.transports.net.urls import shown


@dataclass(frozen=True, slots=True)
class Chain:
    """The stages before sending, which may be none, and how their input is read."""

    stages: Stage
    strict: bool
    limits: Limits | None
    on_warning: Callable[[FitsWarning], object]

    def on(self, source: object, file_gap: float | None = None) -> Pipeline:
        def warn(warning: FitsWarning) -> None:
            if warning.code != "no-output":  # which the sender counts
                self.on_warning(warning)

        strict, limits = self.strict, self.limits
        pipeline = read(source, strict=strict, limits=limits, file_gap=file_gap, on_warning=warn)
        return pipeline | self.stages


@contextmanager
def told_in_one_line() -> Iterator[None]:
    """What a user's stage raises is the failure of one source."""
    try:
        yield
    except Exception as error:
        if (told := in_one_line(error)) is None or told is error:
            raise
        raise told from error


@asynccontextmanager
async def filtered(pipeline: Pipeline, source: object) -> AsyncIterator[ByteSource]:
    name = shown(source) if isinstance(source, str) and "://" in source else source
    async with open_runtime() as own:
        output = _Filtered(name if isinstance(name, str) else "the stream", pipeline, own)
        own.spawn(output.fill)
        yield output


class _Filtered(ByteSource):
    """`fill` runs as a task of its own, and waits for each piece to be read."""

    buffered = True

    def __init__(self, name: str, pipeline: Pipeline, runtime: Runtime) -> None:
        self.name = name
        self._pipeline = pipeline
        self._pieces = Queue[bytes](runtime, 1)

    async def fill(self) -> None:
        try:
            with told_in_one_line():
                await self._pipeline.write(_Sink(self._pieces))
        except FitsError as error:
            self._pieces.end(error)  # so that the upload is never finished
        else:
            self._pieces.end()

    async def read(self) -> Bytes:
        return await self._pieces.get() or b""


class _Sink:
    def __init__(self, pieces: Queue[bytes]) -> None:
        self._pieces = pieces

    async def write(self, data: Bytes) -> None:
        if len(data):
            await self._pieces.put(bytes(data))
