"""Summing or averaging blocks of pixels."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Sequence

import numpy as np

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.data.images import Slab, image_scaling
from fitsstream.data.rebin import AxisSums
from fitsstream.data.scaling import Array, Scaling, split_nulls, with_nulls
from fitsstream.hdu.arrays import StoredImage
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords import wcs
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.cutting import resampled
from fitsstream.stream.stage import Stage, builtin


def rebin(factors: str | int, *, mean: bool = False, hdu: HDUNames | None = None) -> Stage:
    """Sum or average blocks of pixels, passing over nulls.

    A block of nothing but nulls is null. Pixels left over at the end of an axis are dropped.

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


class _BlockSums:
    def __init__(self, axes: Sequence[int], factors: Sequence[int]) -> None:
        self._chain, inner = [], 1
        for size, factor in zip(axes, factors, strict=True):
            self._chain += [AxisSums(size, inner, factor)] * (factor > 1)
            inner *= size // factor

    def feed(self, values: Array) -> Iterator[Array]:
        pieces: Iterable[Array] = [values]
        for link in self._chain:
            pieces = [sums for piece in pieces for sums in link.feed(piece)]
        return iter(pieces)


@builtin
@hdu_stage
async def _rebin(hdu: AsyncHDU, given: list[int], mean: bool) -> Output:
    axes = await image_axes(hdu, at_least=len(given))
    factors = [*(given * 2 if len(given) == 1 else given), *[1] * len(axes)][: len(axes)]
    sizes = [size // factor for size, factor in zip(axes, factors, strict=True)]
    if not all(sizes):
        raise MisfitError(f"its axes {axes} are smaller than the factors")
    slowest = max((n for n, factor in enumerate(factors) if factor > 1), default=0)
    hdu._input.require_room(16 * math.prod(sizes[:slowest]), "one row or plane of the result")

    old = image_scaling(hdu.header, hdu.layout.bitpix)
    whole = old.dtype.kind != "f" and not mean
    nullable = old.null is not None or old.dtype.kind == "f"
    result = np.int64 if whole else np.float32 if old.dtype == np.float32 else np.float64
    scaling = Scaling.for_type(np.dtype(result), nullable)
    header = resampled(hdu, sizes, [wcs.Sampling((factor + 1) / 2, factor) for factor in factors])
    blocks = _blocks(hdu.batches(), axes, factors, whole, mean)
    yield StoredImage(blocks, header=header, shape=tuple(sizes[::-1]), scaling=scaling)


async def _blocks(
    slabs: AsyncIterator[Slab], axes: Sequence[int], factors: list[int], whole: bool, mean: bool
) -> AsyncGenerator[Array, None]:
    sums, counts, block = _BlockSums(axes, factors), _BlockSums(axes, factors), math.prod(factors)
    async for slab in slabs:
        values, nulls = split_nulls(slab.data.reshape(-1))
        nulls = np.isnan(values) if values.dtype.kind == "f" else nulls
        if nulls is not None and nulls.any():
            values = np.where(nulls, values.dtype.type(0), values)
        if (
            whole
            and values.itemsize == 8
            and max(int(values.max()), -int(values.min())) * block >= 2**63
        ):
            raise StageError("rebin: the sums could pass 64 bits; put astype float64 before it")
        with np.errstate(all="ignore"):
            totals = list(sums.feed(values.astype(np.int64 if whole else np.float64)))
            valid: Iterable[Array | int] = (
                [block] * len(totals) if nulls is None else counts.feed((~nulls).astype(np.int64))
            )
            results = [_finished(*pair, mean) for pair in zip(totals, valid, strict=True)]
        for each in results:
            yield each


def _finished(totals: Array, counts: Array | int, mean: bool) -> Array:
    values = totals / counts if mean else totals
    return values if isinstance(counts, int) or counts.all() else with_nulls(values, counts == 0)
