"""Stages that change the values of pixels."""

from __future__ import annotations

import builtins
import math
from dataclasses import replace

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.card import Card
from fitsstream.core.errors import StageError, UsageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.data.images import image_scaling, set_scaling
from fitsstream.data.scaling import DType, Scaling, split_nulls
from fitsstream.expr.program import PixelProgram
from fitsstream.hdu.arrays import StoredImage
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import HDUNames
from fitsstream.keywords.values import changed
from fitsstream.stages.arguments import caution, expression_text, parsed
from fitsstream.stream.stage import Stage, builtin

_TYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64"


def pixels(expression: str, *, hdu: HDUNames | None = None) -> Stage:
    """Replace each pixel by an expression in X, its value, and header keywords.

    A real result is float32 if the image was, and otherwise float64. An integer result is int64,
    and a logical one is uint8. Follow it with astype for another type. Integers divide to an
    integer, as in C: write X / 7.0 for a fraction.

    Args:
        expression: The new value, or @FILE for an expression in a file.
        hdu: The images to change. The default is every image that has the keywords.

    Example:
        fitsstream pipe raw.fits rate.fits pixels '(X - 1000.0) / #EXPTIME'
    """
    return _pixels(expression_text(expression), hdu=hdu)


@checked
def astype(
    type: str | builtins.type | DType,
    *,
    scale: float | None = None,
    zero: float | None = None,
    blank: int | None = None,
    hdu: HDUNames | None = None,
) -> Stage:
    """Store an image in another type. Values are rounded, and one that does not fit is an error.

    Args:
        type: uint8, int8, uint16, int16, uint32, int32, uint64, int64, float32 or float64.
        scale: BSCALE, the physical size of one stored unit.
        zero: BZERO, the physical value of a stored 0.
        blank: BLANK, the stored integer for nulls. The default, if there turn out to be any, is
            the lowest of a signed type or the highest of an unsigned one.
        hdu: The images to convert. The default is every image.

    Example:
        fitsstream pipe rate.fits small.fits astype --scale 0.01 int16
    """
    try:
        dtype = np.dtype(type)
    except (TypeError, ValueError, SyntaxError):  # numpy reads "2,(3" as a list of fields
        dtype = np.dtype(object)
    if dtype.name not in _TYPES.split():
        raise UsageError(f"astype: expected one of {_TYPES.replace(' ', ', ')}, found {type!r}")
    if scale == 0 or not all(math.isfinite(each or 0) for each in (scale, zero)):
        raise UsageError("astype: the scale and zero must be finite, and the scale not 0")
    scaling = Scaling.for_type(dtype, nullable=True)
    if scale is not None or zero is not None:
        scale, zero = scale or 1, (zero or 0) + (scale or 1) * scaling.zero
        if not math.isfinite(zero):
            raise UsageError(f"astype: a scale of {scale} is too large for {dtype.name}")
        exact = [int(each) if float(each).is_integer() else each for each in (scale, zero)]
        scaling = replace(scaling, scale=exact[0], zero=exact[1])
    if blank is not None:
        if (
            dtype.kind == "f"
            or not np.iinfo(scaling.stored).min <= blank <= np.iinfo(scaling.stored).max
        ):
            raise UsageError(f"astype: {blank} cannot be the BLANK of stored {scaling.stored.name}")
        scaling = replace(scaling, null=blank)
    return _astype(scaling, blank is not None, hdu=hdu)


@builtin
@hdu_stage
async def _pixels(hdu: AsyncHDU, text: str) -> Output:
    shape = (await image_axes(hdu))[::-1]
    old, expression = image_scaling(hdu.header, hdu.layout.bitpix), await parsed(text, hdu)
    program = PixelProgram(expression, hdu.header, old.physical(np.zeros(0, old.stored)))
    caution(expression, hdu)
    sample = program.sample
    if sample.kind == "text":
        raise StageError("pixels: the expression is text, not a number")
    dtype = old.dtype if sample.kind == "real" and old.dtype == np.float32 else sample.data.dtype
    values = (
        program(slab.data.reshape(-1)).as_column(slab.data.size) async for slab in hdu.batches()
    )
    stored = Scaling.for_type(dtype, sample.nulls is not None)
    yield StoredImage(values, header=hdu.header, shape=shape, scaling=stored)


@builtin
@hdu_stage
async def _astype(hdu: AsyncHDU, scaling: Scaling, blank_is_given: bool) -> Output:
    await image_axes(hdu)
    old, header = image_scaling(hdu.header, hdu.layout.bitpix), changed(hdu.header)
    # BLANK costs the image one value, so it is declared only if nulls do come.
    undecided = scaling.null is not None and not blank_is_given
    plain = replace(scaling, null=None) if undecided else scaling
    undecided &= old.null is not None or old.dtype.kind == "f"
    set_scaling(header, plain)
    if undecided:
        header.append(Card(""))  # room for BLANK
    yield HeaderEvent(header.copy(), provisional=undecided)

    has_nulls = has_marker = False
    async for slab in hdu.batches():
        values, nulls = split_nulls(slab.data)
        nulls = np.isnan(values) if values.dtype.kind == "f" else nulls
        if undecided and nulls is not None and nulls.any():
            has_nulls, stored = True, scaling.store(slab.data)
        else:
            stored = plain.store(slab.data)
            has_marker |= undecided and bool((stored == scaling.null).any())
        if has_nulls and has_marker:
            raise StageError(f"astype: {scaling.null} cannot mark the nulls; choose a --blank")
        for event in data_events(stored):
            yield event
    if has_nulls:
        header = Header([*header.cards[:-1], Card("BLANK", scaling.null)])
    yield HDUEnd(header=header if undecided else None)
