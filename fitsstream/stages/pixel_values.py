"""Stages that change the values of pixels."""

from __future__ import annotations

import builtins
import math
import re
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.data.images import image_scaling
from fitsstream.data.scaling import DType, Scaling, as_doubles
from fitsstream.expr.program import PixelProgram
from fitsstream.expr.syntax import Expression
from fitsstream.hdu.arrays import StoredImage
from fitsstream.hdu.fitting import WrongKind, image_axes
from fitsstream.hdu.followers import uncertainty_factor
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.keywords.changes import ValuesChange
from fitsstream.keywords.roles import COMPANIONS, POWERS, Role
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.arguments import with_good_times
from fitsstream.stages.arithmetic.storing import stored_image
from fitsstream.stages.expressions import caution, evaluated_pixels, expression_text, parsed
from fitsstream.stream.stage import Stage, builtin

if TYPE_CHECKING:
    from fitsstream.stages.arithmetic.other_images import Sources

_TYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64"


def pixels(
    expression: str, *, image: Mapping[str, object] | None = None, hdu: HDUNames | None = None
) -> Stage:
    """Replace each pixel by an expression in X, its value, other images and header keywords.

    A real result is float32 if the image was, and otherwise float64. An integer result is int64,
    and a logical one is uint8. Follow it with astype for another type. Integers divide to an
    integer, as in C: write X / 7.0 for a fraction.

    Args:
        expression: The new value, or @FILE for an expression in a file.
        image: Another image, from any source, and its name in the expression. Its extensions are
            paired by EXTNAME and EXTVER, or else by order; SRC[HDU] gives one for all. A plane
            applies to each plane of a cube.
        hdu: The images to change. The default is every science image that has the keywords. Its
            uncertainties follow a linear expression, and its masks stay as they are.

    Example:
        fitsstream pipe raw.fits rate.fits pixels '(X - 1000.0) / #EXPTIME'
        fitsstream pipe raw.fits net.fits pixels 'X - BIAS' --image BIAS=bias.fits
    """
    text = expression_text(expression)
    if image is None or image == {}:
        return with_good_times([text], hdu) | _pixels(text, None, hdu=hdu)
    from fitsstream.stages.arithmetic.other_images import Sources

    (step,) = _pixels(text, sources := Sources(image), hdu=hdu)._steps
    return with_good_times([text], hdu) | Stage(step._replace(needs_loop=sources.needs_loop))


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
        hdu: The images to convert. The default is every image but masks and lookup tables.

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


def _accompanies(hdu: GivenHDU, roles: Container[Role]) -> bool:
    """Whether it is only a companion. With no science image before it, it is the subject."""
    if hdu._kin.chosen or hdu._member.role not in roles:
        return False
    hdu._member.as_picture = not hdu._kin.science
    return not hdu._member.as_picture


def _is_linear(expression: Expression, program: PixelProgram) -> bool:
    if not program.is_pointwise:
        return False
    degrees: list[int] = []  # 2 stands for anything that is not linear
    for kind, text, _, arity, _ in expression.operations:
        if kind != "call":
            degrees.append(int(kind == "name" and text.strip("$").upper() == "X"))
            continue
        given = degrees[-arity:]
        if text in ("+", "-", "negate", "plus", "float") or (text == "/" and not given[1]):
            degrees[-arity:] = [max(given)]
        else:
            degrees[-arity:] = [sum(given) if text == "*" else 2 * any(given)]
    return degrees == [1]


def linear_form(expression: Expression, program: PixelProgram) -> tuple[float, float] | None:
    """The factor and offset of an expression that is linear in X."""
    if not _is_linear(expression, program):
        return None
    far = 2.0**40  # so that an offset costs the factor no digits
    offset, other = as_doubles(program.values(np.array([0, far]))).tolist()
    factor = float(f"{(other - offset) / far:.14g}")
    return (factor, offset) if factor and math.isfinite(factor) else None


def _propagated(hdu: GivenHDU, shape: tuple[int, ...]) -> StoredImage | GivenHDU:
    """A companion, after the expression has changed its science image."""
    member, science = hdu._member, hdu._kin.science_of(hdu._member)
    if member.role not in POWERS or science is None or science.change is None:
        raise WrongKind(f"{member.label} is a {member.role.value}, changed only if it is named")
    if science.change.line is None:
        reason = "only a linear expression carries it along"
        hdu.warn(
            "stale-companion", f"{member.label} is still for the old {science.label}: {reason}"
        )
        return hdu
    if (factor := uncertainty_factor(member.role, science.change.line[0])) == 1:
        return hdu
    values = (as_doubles(slab.data) * factor async for slab in hdu.batches())
    stored = Scaling.for_type(np.dtype("f4" if hdu.layout.bitpix == -32 else "f8"))
    return StoredImage(values, header=hdu._true_header(ValuesChange()), shape=shape, scaling=stored)


@builtin
@hdu_stage
async def _pixels(hdu: GivenHDU, text: str, sources: Sources | None) -> Output:
    shape, others = (await image_axes(hdu))[::-1], None
    if sources is not None:
        from fitsstream.stages.arithmetic.evaluation import OtherImages

        others = hdu._memory.of(OtherImages, sources)
    if _accompanies(hdu, COMPANIONS):
        yield (others and await others.carried_along(hdu)) or _propagated(hdu, shape)
        return
    old, expression = image_scaling(hdu.header, hdu.layout.bitpix), await parsed(text, hdu)
    empty = old.physical(np.zeros(0, old.stored))
    try:
        bound = await others.bind(hdu, expression, empty) if others else None
        program = bound.program if bound else PixelProgram(expression, hdu._with_inherited(), empty)
    except MisfitError as error:
        lacking = re.match(r"no keyword ([\w-]+)", error.message)
        if lacking and lacking[1] in (hdu._kin.primary or ()) and "INHERIT" not in hdu.header:
            advice = f"set INHERIT=T --hdu {hdu.name or hdu.index}"
            raise MisfitError(
                f"{lacking[0]}; the primary has one, so put first: {advice}"
            ) from None
        raise
    caution(expression, hdu)
    sample = program.sample
    if sample.kind == "text":
        raise StageError("pixels: the expression is text, not a number")
    if sample.is_vector:
        raise StageError("pixels: the expression is a vector; reduce it, as in median({X{-1}, X})")
    dtype = old.dtype if sample.kind == "real" and old.dtype == np.float32 else sample.data.dtype
    values = bound.values(hdu) if bound else evaluated_pixels(program, hdu.batches())
    if bound:
        bound.is_linear = _is_linear(expression, program)
    stored = Scaling.for_type(dtype, sample.nulls is not None)
    header = hdu._true_header(
        ValuesChange(line=None if bound else linear_form(expression, program))
    )
    yield StoredImage(hdu._input.own(values), header=header, shape=shape, scaling=stored)


@builtin
@hdu_stage
async def _astype(hdu: GivenHDU, scaling: Scaling, blank_is_given: bool) -> Output:
    await image_axes(hdu)
    if _accompanies(hdu, (Role.MASK, Role.GOOD_PIXELS)):
        raise WrongKind(f"{hdu._member.label} is a mask, converted only if it is named")
    old = image_scaling(hdu.header, hdu.layout.bitpix)
    header = hdu._true_header(ValuesChange(same_values=True))
    spare = None
    if not blank_is_given:
        spare = scaling.null if old.null is not None or old.dtype.kind == "f" else None
        scaling = replace(scaling, null=None)
    runs = hdu._input.own(slab.data async for slab in hdu.batches())
    async for event in hdu._input.own(stored_image(header, scaling, runs, spare, "astype")):
        yield event
