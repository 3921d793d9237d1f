"""`[pix ...]`: an expression over an image, stored in the type that CFITSIO would choose."""

from __future__ import annotations

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.images import Slab, image_scaling
from fitsstream.data.scaling import Array, Scaling, as_doubles
from fitsstream.expr.program import PixelProgram
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.interop.cfitsio.col.values import on_steps
from fitsstream.interop.cfitsio.differences import note_corrections
from fitsstream.keywords.changes import ValuesChange
from fitsstream.keywords.selector import PICKED
from fitsstream.stages.arguments import with_good_times
from fitsstream.stages.arithmetic.storing import stored_image
from fitsstream.stages.expressions import caution, evaluated_pixels, expression_text, parsed
from fitsstream.stages.pixel_values import linear_form
from fitsstream.stream.stage import Stage, builtin

_TYPES = {"b": "u1", "i": ">i2", "j": ">i4", "r": ">f4", "d": ">f8"}


def pixel_filter(letter: str, expression: str) -> Stage:
    text = expression_text(expression)
    return with_good_times([text], PICKED, first=True) | _pix(letter, text, hdu=PICKED)


def _is_wide(old: Scaling) -> bool:
    """Whether its integers are exact here, where CFITSIO reads doubles and writes singles."""
    return old.dtype == np.uint32 or (old.dtype.kind in "iu" and old.stored.itemsize == 8)


def _storage(old: Scaling, letter: str, kind: str) -> Scaling:
    stored = np.dtype(_TYPES[letter]) if letter else old.stored
    if not letter and kind == "real" and old.stored != ">f8":
        stored = np.dtype(">f8" if _is_wide(old) else ">f4")
    if stored.kind == "f":
        return Scaling(stored)
    if stored == old.stored:
        return old
    is_scaled = old.scale != 1 or not isinstance(old.zero, int)
    return Scaling(stored, old.scale, old.zero) if is_scaled else Scaling(stored)


def _as_integers(values: Array, hdu: GivenHDU, old: Scaling, truncates: bool) -> Array:
    """CFITSIO rounds to the steps of a scaled image, and drops the fractions of any other."""
    if values.dtype.kind == "f":
        values = np.trunc(values) if truncates else on_steps(values, old.scale, old.zero)
    if old.null is not None and (as_doubles(values) == old.null * old.scale + old.zero).any():
        message = f"CFITSIO keeps BLANK = {old.null}, and so makes nulls of results with that value"
        hdu._tell("cfitsio-differs", message)
    return values


@builtin
@hdu_stage
async def _pix(hdu: GivenHDU, letter: str, text: str) -> Output:
    await image_axes(hdu)
    old, expression = image_scaling(hdu.header, hdu.layout.bitpix), await parsed(text, hdu)
    stays_whole = _is_wide(old) or (old.scale == 1 and old.zero in (0, 32768))

    def seen(pixels: Array) -> Array:
        return pixels if stays_whole else as_doubles(pixels)

    empty = seen(old.physical(np.zeros(0, old.stored)))
    program = PixelProgram(expression, hdu._with_inherited(), empty)
    caution(expression, hdu)
    if (sample := program.sample).kind not in ("integer", "real", "logical"):
        raise StageError(f"pix: the expression is {sample.kind}, not a number")
    if sample.is_vector:
        raise StageError("pix: the expression is a vector; reduce it, as in median({X{-1}, X})")
    if _is_wide(old):
        hdu._tell("cfitsio-differs", f"{old.dtype} pixels stay exact; CFITSIO makes reals of them")
    header = hdu._true_header(ValuesChange(line=linear_form(expression, program)))
    note_corrections(hdu, header)

    scaling, own = _storage(old, letter, sample.kind), hdu._input.own
    slabs = own(Slab(seen(slab.data), slab.start) async for slab in hdu.batches())
    values = own(evaluated_pixels(program, slabs))
    if scaling.stored.kind != "f":
        values = own(_as_integers(each, hdu, old, stays_whole) async for each in values)
    spare = None
    if scaling.stored.kind != "f" and scaling.null is None:
        may_be_null = sample.kind == "real" or sample.nulls is not None
        spare = Scaling.for_type(scaling.stored, nullable=may_be_null).null
    async for event in own(stored_image(header, scaling, values, spare, "pix")):
        yield event
