"""One pipeline, run in each of the three ways to wait."""

import io

import anyio
import pytest

import fitsstream as fs

BACKENDS = ["blocking", "asyncio", "trio"]
on_every_backend = pytest.mark.parametrize("backend", BACKENDS)


def run_on(backend, pipeline, sink):
    if backend == "blocking":
        return pipeline.run(sink)
    return anyio.run(pipeline.write, sink, backend=backend)


def output_on(backend, source, *stages, **options):
    """The output into a sink that cannot seek."""
    pipeline, out = fs.read(source, **options), bytearray()
    for each in stages:
        pipeline |= each
    run_on(backend, pipeline, out)
    return bytes(out)


class Counting(io.BytesIO):
    """A file that knows how much of it was read."""

    count = 0

    def read1(self, size=-1):
        self.count += len(chunk := super().read1(size))
        return chunk
