"""Summing or averaging blocks of pixels."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.data.images import Slab, image_scaling
from fitsstream.data.rebin import BlockSums
from fitsstream.data.scaling import Array, Scaling, split_nulls, with_nulls
from fitsstream.hdu.arrays import StoredImage
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.keywords.changes import Axis, GridChange
from fitsstream.keywords.roles import COMPANIONS, POWERS, Role
from fitsstream.keywords.selector import HDUNames
from fitsstream.stream.stage import Stage, builtin


def rebin(factors: str | int, *, mean: bool = False, hdu: HDUNames | None = None) -> Stage:
    """Sum or average blocks of pixels, passing over nulls.

    A block of nothing but nulls is null. Pixels left over at the end of an axis are dropped.
    The bits of a mask are ORed, and an uncertainty becomes that of the sum or the mean.

    Args:
        factors: The block's size on each axis, NAXIS1 first. One number is for the first two axes.
        mean: Average, instead of summing.
        hdu: The images to rebin. The default is every image that is large enough.

    Example:
        fitsstream pipe image.fits small.fits rebin --mean 4,4
    """
    refuse_long_numbers(str(factors), "rebin")
    parts = re.split("[,x]", str(factors).replace(" ", "").strip("()[]"))
    if not all(part.isdecimal() and int(part) for part in parts):
        raise UsageError(f"rebin: expected whole numbers above 0, such as 2,2, found {factors!r}")
    return _rebin(list(map(int, parts)), mean, hdu=hdu)


@builtin
@hdu_stage
async def _rebin(hdu: GivenHDU, given: list[int], mean: bool) -> Output:
    axes, role = await image_axes(hdu), hdu._member.role
    if (grid := hdu._science_grid()) is None:
        await image_axes(hdu, at_least=len(given))
        wanted = [*(given * 2 if len(given) == 1 else given), *[1] * len(axes)]
        if any(size < factor for size, factor in zip(axes, wanted, strict=False)):
            raise MisfitError(f"its axes {axes} are smaller than the factors")
        grid = tuple(Axis.binned(*pair) for pair in zip(axes, wanted, strict=False))
    factors, sizes = [int(axis.width) for axis in grid], [axis.size for axis in grid]
    slowest = max((n for n, factor in enumerate(factors) if factor > 1), default=0)
    hdu._input.require_room(16 * math.prod(sizes[:slowest]), "one row or plane of the result")

    old, block = image_scaling(hdu.header, hdu.layout.bitpix), math.prod(factors)
    if role in (Role.MASK, Role.GOOD_PIXELS):
        scaling, combine = old, _flags(old, role is Role.GOOD_PIXELS)
    else:
        whole = old.dtype.kind != "f" and not (mean or role in COMPANIONS)
        result = np.int64 if whole else np.float32 if old.dtype == np.float32 else np.float64
        scaling = Scaling.for_type(np.dtype(result), old.null is not None or old.dtype.kind == "f")
        is_mean = mean or role is Role.MAP
        combine = _errors(POWERS[role], mean) if role in POWERS else _values(whole, is_mean, block)
    line = (1 if mean or role in COMPANIONS else block, 0)
    header = hdu._true_header(GridChange(axes=grid, line=line, same_values=block == 1))
    blocks = _blocks(hdu.batches(), axes, factors, combine)
    yield StoredImage(blocks, header=header, shape=tuple(sizes[::-1]), scaling=scaling)


class _Combining(NamedTuple):
    """How the pixels of a block become one."""

    terms: Callable[[Array], Array]
    result: Callable[[Array, Array | int], Array]
    """Of the terms' total, and their number."""
    add: np.ufunc = np.add
    dtype: type | None = None
    """That of the totals, if it is not that of the terms."""


def _values(whole: bool, mean: bool, block: int) -> _Combining:
    def terms(values: Array) -> Array:
        wide = whole and values.itemsize == 8
        if wide and max(int(values.max()), -int(values.min())) * block >= 2**63:
            raise StageError("rebin: the sums could pass 64 bits; put astype float64 before it")
        return values.astype(np.int64) if wide else values

    def result(totals: Array, counts: Array | int) -> Array:
        return totals / counts if mean else totals

    return _Combining(terms, result, dtype=np.int64 if whole else np.float64)


def _errors(power: int, mean: bool) -> _Combining:
    """Variances add. The values are this power of the standard deviation."""
    return _Combining(
        lambda values: values.astype(np.float64) ** (2 / power),
        lambda totals, counts: (totals / counts**2 if mean else totals) ** (power / 2),
    )


def _flags(old: Scaling, marks_good: bool) -> _Combining:
    """A block has each fault that any of its pixels has."""

    def terms(values: Array) -> Array:
        if marks_good:
            return np.logical_not(values)
        return np.ceil(values).astype(np.int64) if values.dtype.kind == "f" else values

    def result(totals: Array, counts: Array | int) -> Array:
        return (~totals if marks_good else totals).astype(old.dtype)

    return _Combining(terms, result, np.bitwise_or)


async def _blocks(
    slabs: AsyncIterator[Slab], axes: Sequence[int], factors: list[int], combine: _Combining
) -> AsyncGenerator[Array, None]:
    sums = BlockSums(axes, factors, combine.add, combine.dtype)
    missing, block = BlockSums(axes, factors, np.add), math.prod(factors)
    async for slab in slabs:
        values, nulls = split_nulls(slab.data.reshape(-1))
        nulls = np.isnan(values) if values.dtype.kind == "f" else nulls
        has_nulls = nulls is not None and bool(nulls.any())
        with np.errstate(all="ignore"):
            if nulls is not None and has_nulls:
                terms = combine.terms(np.where(nulls, values.dtype.type(0), values))
                terms[nulls] = 0
            else:
                terms = combine.terms(values)
            totals = sums.feed(terms)
            valid: Iterable[Array | int] = [block] * len(totals)
            if nulls is not None and (has_nulls or not missing.is_clear):
                valid = (block - each for each in missing.feed(nulls.astype(np.int64)))
            else:
                missing.catch_up(sums)
            results = [_finished(*pair, combine) for pair in zip(totals, valid, strict=True)]
        for each in results:
            yield each


def _finished(totals: Array, counts: Array | int, combine: _Combining) -> Array:
    values = combine.result(totals, counts)
    return values if isinstance(counts, int) or counts.all() else with_nulls(values, counts == 0)
