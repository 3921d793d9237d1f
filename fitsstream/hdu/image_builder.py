"""An Image as the events of an HDU."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import declare_long_strings
from fitsstream.data.encode import require_exact
from fitsstream.data.images import Slab, array_shape, image_header, image_scaling, set_scaling
from fitsstream.data.scaling import Array, Scaling
from fitsstream.hdu.arrays import (
    Image,
    StoredImage,
    described,
    given_null,
    is_whole,
    layout_of,
    unit_of,
)
from fitsstream.hdu.chunks import stored_events
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.grids import Derivation
from fitsstream.keywords.recasting import with_axes
from fitsstream.stream.event_stream import Events


async def image_events(
    image: Image,
    slabs: AsyncIterator[object],
    derivation: Derivation | None = None,
    ancestor: GivenHDU | None = None,
) -> Events:
    """In a stage, an image's header that was given keeps its order and its comments."""
    in_stage = ancestor is not None
    like = layout_of(image.header) if in_stage else None
    old_axes = like.axes if like is not None and like.kind is Kind.IMAGE else None
    header = scaling = None
    shape, growth = image.shape, _Growth(array_shape(old_axes or ()))
    derivation = derivation or Derivation(lambda code, message: None)
    if isinstance(image, StoredImage) or not (in_stage or image.grid is not None):
        derivation = None
    if derivation and not (shape or is_whole(image.data)):
        shape = sizes[::-1] if (sizes := derivation.stated_sizes(image)) else None

    def header_for(shape: tuple[int, ...], scaling: Scaling) -> Header:
        axes = tuple(max(size, 0) for size in shape[::-1])
        same = old_axes is not None and shape in (old_axes[::-1], array_shape(old_axes))
        sizes = old_axes if same and old_axes else shape[::-1]
        given = derivation.header(image, sizes) if derivation else image.header
        if old_axes is None or not isinstance(given, Header):
            return described(image_header(axes, scaling), replace(image, header=given))
        header = given.copy() if same else with_axes(given, axes)
        set_scaling(header, scaling)
        if image.name:
            header["EXTNAME"] = image.name
            declare_long_strings(header)
        return header

    async for slab in slabs:
        array = np.atleast_1d(slab.data if isinstance(slab, Slab) else slab)  # type: ignore[call-overload]
        unit, array = unit_of(array), array if hasattr(array, "mask") else np.asarray(array)
        if header is None or scaling is None or shape is None:
            shape = shape or (array.shape if is_whole(image.data) else (-1, *array.shape[1:]))
            chosen = image.scaling if isinstance(image, StoredImage) else None
            scaling = chosen or Scaling.for_type(array.dtype, nullable=hasattr(array, "mask"))
            if ancestor is not None and chosen is None and ancestor.kind is Kind.IMAGE:
                scaling = _like_the_old(scaling, array, ancestor)
            header = header_for(shape, scaling)
            if unit:
                header["BUNIT"] = unit
            raw = scaling.null is None and not in_stage  # a stage is given its nulls as masks
            if raw and (blank := given_null(image, "BLANK", scaling)) is not None:
                header["BLANK"] = blank
            yield HeaderEvent(header.copy(), provisional=shape[0] < 0)
        if shape[0] < 0:
            growth.add(
                array, getattr(slab, "start", ()), ancestor is not None and ancestor._in_parts
            )
        require_exact(array.dtype, scaling, "the image")
        for event in stored_events(array, scaling):
            yield event
    if header is None or shape is None:
        if shape and all(shape):
            raise StageError(f"an image of shape {shape} was given no slabs")
        yield HeaderEvent(header_for((), Scaling(np.dtype("u1"))))
    elif shape[0] < 0:
        header = with_axes(header, sizes := growth.shape()[::-1])
        yield HDUEnd(header=derivation.final_header(header, sizes) if derivation else header)
        return
    yield HDUEnd()


def _like_the_old(scaling: Scaling, first: Array, ancestor: GivenHDU) -> Scaling:
    old = image_scaling(ancestor._input.header, ancestor._input.layout.bitpix)
    if ancestor._is_raw and not old.is_plain:
        ancestor.warn("raw-values", "an Image holds physical values, so BSCALE and BZERO are gone")
    return scaling.avoiding(first, old)


class _Growth:
    """The shape of an image that comes in pieces.

    They are stacked along their first axis, unless they are rows that fill the `former` shape:
    the slabs of a large cube are parts of its planes.
    """

    def __init__(self, former: tuple[int, ...]) -> None:
        self._former = former
        self._inner: tuple[int, ...] | None = None
        self._length = self._pixels = 0
        self._stacks, self._fits = True, len(former) > 2

    def add(self, array: Array, start: tuple[int, ...], of_parts: bool) -> None:
        """`of_parts` is whether the stage has been given such slabs, and so may give them."""
        self._stacks &= not (of_parts and array.ndim > 2)
        self._inner = array.shape[1:] if self._inner is None else self._inner
        self._stacks &= array.shape[1:] == self._inner and not any(start[1:])
        self._fits &= array.ndim == len(self._former) and array.shape[-1:] == self._former[-1:]
        self._length, self._pixels = self._length + len(array), self._pixels + array.size
        if not (self._stacks or self._fits):
            raise self._refusal()

    def shape(self) -> tuple[int, ...]:
        if self._fits and self._pixels == math.prod(self._former):
            return self._former
        if not self._stacks:
            raise self._refusal()
        return (self._length, *(self._inner or ()))

    def _refusal(self) -> StageError:
        return StageError(
            "slabs that do not stack along their first axis need the whole shape: give shape=, "
            "or grid=. Those of a large cube are parts of its planes"
        )
