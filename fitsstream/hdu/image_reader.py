"""An image as slabs of whole rows."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.layout import Kind
from fitsstream.data.growing import Growing
from fitsstream.data.images import Slab, array_shape, image_scaling
from fitsstream.data.scaling import Array, Scaling, split_nulls
from fitsstream.hdu.input import HDUInput
from fitsstream.transports.base import CHUNK

_SLAB_PIXELS = CHUNK // 8  # a chunk, once they are doubles


def _format(hdu: HDUInput, raw: bool) -> tuple[tuple[int, ...], Scaling]:
    layout = hdu.layout
    if layout.kind is not Kind.IMAGE:
        return (layout.size,), Scaling(np.dtype(np.uint8))
    scaling = image_scaling(hdu.header, layout.bitpix)
    return array_shape(layout.axes), Scaling(scaling.stored) if raw else scaling


async def read_image(hdu: HDUInput, raw: bool = False) -> Array | None:
    """The whole array, or None if it has no pixels."""
    await hdu.settle()
    shape, scaling = _format(hdu, raw)
    size = math.prod(shape) * scaling.stored.itemsize
    if shape and 0 < size == hdu.layout.size <= min(
        CHUNK, hdu.limits.row
    ):  # a stamp needs no slabs
        pieces = []
        while (event := await hdu.next()) is not None:
            pieces.append(event.data)
        if len(data := b"".join(pieces)) != size:
            raise StageError(f"the header promises {size} data bytes, but {len(data)} came")
        return scaling.physical(np.ndarray(shape, scaling.stored, data))
    values, nulls = (
        Growing(each, (), math.prod(shape)) for each in (scaling.dtype, np.dtype(bool))
    )
    async for slab in hdu.own(read_slabs(hdu, raw)):
        plain, missing = split_nulls(slab.data.reshape(-1))
        values.extend(plain)
        if missing is not None:
            nulls.extend(missing)
    if not len(whole := values.filled):
        return None
    return (np.ma.MaskedArray(whole, nulls.filled) if len(nulls.filled) else whole).reshape(shape)


async def read_slabs(hdu: HDUInput, raw: bool = False) -> AsyncGenerator[Slab, None]:
    """Slabs whose edges depend on the image's shape alone, never on how its bytes arrived.

    An HDU of an unknown type reads as its bytes.
    """
    await hdu.settle()
    shape, scaling = _format(hdu, raw)
    if not shape or not all(shape):
        return

    # A slab is a run along `axis` of whole blocks of the faster axes: rows, or small planes.
    axis = max(0, len(shape) - 2)
    while axis and math.prod(shape[axis:]) <= _SLAB_PIXELS:
        axis -= 1
    block = math.prod(shape[axis + 1 :])
    hdu.require_room(block * scaling.stored.itemsize, "an image row")
    most, total = max(1, _SLAB_PIXELS // block), math.prod(shape[: axis + 1])

    done = 0
    held: list[Array] = []
    lacking = min(most, shape[axis])
    async for _, blocks in hdu.own(hdu.records(block * scaling.stored.itemsize)):
        while len(blocks) and done < total:
            held.append(blocks[:lacking])
            blocks, lacking = blocks[lacking:], lacking - len(held[-1])
            if not lacking:
                stored = (held[0] if len(held) == 1 else np.concatenate(held)).view(scaling.stored)
                data = scaling.physical(stored.reshape(*[1] * axis, -1, *shape[axis + 1 :]))
                yield Slab(data, _index(done * block, shape))
                done, held = done + len(stored), []
                lacking = min(most, shape[axis] - done % shape[axis])


def _index(flat: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    index = []
    for size in reversed(shape):
        flat, place = divmod(flat, size)
        index.append(place)
    return tuple(reversed(index))
