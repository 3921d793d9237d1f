"""Changing data with a plain numpy function."""

from __future__ import annotations

import inspect
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import Any

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.data.batch import Lineage
from fitsstream.data.images import Slab
from fitsstream.data.schema import TABLES
from fitsstream.hdu.arrays import Image, Table
from fitsstream.hdu.fitting import image_axes, table_schema
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.keywords.selector import HDUNames
from fitsstream.runtime.blocking import Task
from fitsstream.runtime.looped import offload
from fitsstream.runtime.pool import Lane
from fitsstream.runtime.queue import in_order
from fitsstream.stream.stage import Stage


@checked
def map_batches(
    function: Callable[[Any], Any], *, workers: int = 1, hdu: HDUNames | None = None
) -> Stage:
    """Pass the data through a function, plain or async, a piece at a time.

    For a table it gets a Batch, and returns a Batch, a mapping of columns or a structured array,
    with any number of rows. For an image it gets an array, and returns one of the same shape. The
    first result decides the new types. An ASCII table comes out binary.

    Args:
        function: The change. A plain function is called on a worker thread.
        workers: How many calls may be under way at once. The results keep their order.
        hdu: The HDUs to change. The default is every table and image.
    """
    if not workers or workers < 1 or workers % 1:
        raise UsageError(f"map_batches: workers must be a whole number from 1, not {workers}")
    return _map_batches(function, int(workers), hdu=hdu)


@hdu_stage
async def _map_batches(hdu: GivenHDU, function: Callable[[Any], Any], workers: int) -> Output:
    runtime, lane = hdu._input.runtime, Lane(workers)
    hdu._lineage = Lineage(frozen=False)  # the function may change its columns in place

    async def call(piece: Any) -> Any:
        given = piece.data if isinstance(piece, Slab) else piece
        try:
            is_async = inspect.iscoroutinefunction(function)
            result = function(given) if is_async else await offload(function, given, lane=lane)
            result = await result if inspect.isawaitable(result) else result
        except MisfitError as error:  # too late to pass this HDU on, as its data has been read
            raise StageError(f"map_batches: {error.message}; hdu= chooses the HDUs") from error
        except Exception as error:
            error.add_note(
                f"in map_batches, on HDU {hdu.index} ({hdu.kind}); hdu= chooses the HDUs"
            )
            raise
        if given is not piece and (shape := np.shape(result)) != given.shape:
            raise StageError(f"map_batches: pixels of shape {given.shape} came back as {shape}")
        return result

    async def started() -> AsyncGenerator[tuple[Task[Any], int], None]:
        async for piece in hdu.batches():
            yield runtime.spawn(partial(call, piece), awaited=True), 1

    results = in_order(runtime, hdu._input.own(started()), workers)
    if hdu.kind in TABLES:
        table_schema(hdu)
        yield Table(results, header=hdu.header)
    else:
        shape = (await image_axes(hdu))[::-1]
        yield Image(results, header=hdu.header, shape=shape)
