"""Stages that change the pixel grid of an image, and its world coordinates with it."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator, Sequence
from importlib import import_module

import numpy as np

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.core.selector import HDUNames
from fitsstream.data import wcs
from fitsstream.data.images import image_scaling, set_scaling
from fitsstream.data.ragged import fetch, gather
from fitsstream.data.rebin import AxisSums
from fitsstream.data.scaling import Array, Scaling, split_nulls, with_nulls
from fitsstream.pipeline.hdu_input import HDUInput, data_events, stored_events
from fitsstream.pipeline.image_reader import read_slabs
from fitsstream.pipeline.stage import Stage
from fitsstream.pipeline.stream import Events
from fitsstream.stages.rewriting import changed, data_stage, image_axes, require_text
from fitsstream.transports.base import CHUNK

_RANGE = r"(?:(-?\*)|(\d+)(?::(\d+))?)(?::([1-9]\d*))?"
_Locate = Callable[[Header, tuple[int, ...]], list[str]]


def cutout(
    section: str | None = None, *, sky: str | None = None, hdu: HDUNames | None = None
) -> Stage:
    """Cut a section out of an image, as CFITSIO does.

    Each axis, NAXIS1 first, takes FIRST:LAST[:STEP] from 1 with both ends, or * for all of it. A
    falling range, or -*, flips the axis. Axes that are left out are kept whole.

    Args:
        section: The ranges, with commas between.
        sky: Instead of a section, RA,DEC,SIZE: a square on the sky. Needs the astropy extra.
        hdu: The images to cut. The default is every image that holds the section.

    Example:
        fitsstream pipe cube.fits part.fits cutout '101:200,*,1:9:2'
    """
    refuse_long_numbers(section or sky or "", "cutout")
    if section is None and sky is not None:
        patch = import_module("fitsstream.interop.sky").parse_sky(require_text(sky, "RA,DEC,SIZE"))
        return data_stage("cutout", hdu, _cutout, patch.section)
    if section is None or sky is not None:
        raise UsageError("cutout takes either a section or --sky")
    section = require_text(section, "a section such as '101:200,*'")
    parts = section.replace(" ", "").removeprefix("[").removesuffix("]").split(",")
    for part in parts:
        match = re.fullmatch(_RANGE, part)
        if match is None or any(int(end) < 1 for end in match.groups()[1:3] if end):
            raise UsageError(f"cutout: expected FIRST:LAST[:STEP] from 1, or *, found {part!r}")
    return data_stage("cutout", hdu, _cutout, parts)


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
    return data_stage("rebin", hdu, _rebin, list(map(int, parts)), mean)


def _resampled(hdu: HDUInput, sizes: Sequence[int], sampling: Sequence[wcs.Sampling]) -> Header:
    header = changed(hdu.header)
    for n, size in enumerate(sizes, 1):
        header[f"NAXIS{n}"] = size
    if stale := wcs.resample(header, sampling):
        hdu.warn(
            "stale-wcs", f"the distortion in {', '.join(stale)} still refers to the old pixels"
        )
    return header


def _span(part: str, n: int, size: int) -> range:
    """The pixels that one range takes, counted from 0."""
    match = re.fullmatch(_RANGE, part)
    assert match is not None
    first, last = int(match[2] or 1), int(match[3] or match[2] or size)
    if max(first, last) > size:
        raise MisfitError(f"{part} lies outside axis {n}, which has {size} pixels")
    first, last = (last, first) if match[1] == "-*" else (first, last)
    direction = 1 if first <= last else -1
    return range(first - 1, last - 1 + direction, direction * min(int(match[4] or 1), size))


async def _cutout(hdu: HDUInput, section: list[str] | _Locate) -> Events:
    axes = await image_axes(hdu, at_least=1 if callable(section) else len(section))
    parts = section(wcs.checked(hdu.header), axes) if callable(section) else section
    parts = parts + ["*"] * (len(axes) - len(parts))
    spans = [
        _span(part, n, size) for n, (part, size) in enumerate(zip(parts, axes, strict=True), 1)
    ]
    sampling = [wcs.Sampling(span.start + 1, span.step) for span in spans]
    yield HeaderEvent(_resampled(hdu, list(map(len, spans)), sampling))
    if list(map(len, spans)) != list(axes):
        hdu.narrow(spans)
    if len(axes) == 1:  # as a column of one-pixel rows, so that it need not fit in memory
        axes, spans = (1, *axes), [range(1), *spans]
    output = _cut_rows(hdu, axes, spans)
    if any(span.step < 0 for span in spans[1:]):
        output = _flipped(hdu, hdu.own(output), spans[1:])
    async for rows in hdu.own(output):
        for event in data_events(rows):
            yield event
    yield HDUEnd()


async def _cut_rows(
    hdu: HDUInput, axes: Sequence[int], spans: list[range]
) -> AsyncGenerator[Array, None]:
    """The wanted part of each wanted row, in the order of the input, as stored bytes."""
    pixel = np.dtype(f"u{abs(hdu.layout.bitpix) // 8}")
    size, across = axes[0] * pixel.itemsize, spans[0]
    hdu.require_room(size, "an image row")
    rising = [span[::-1] if span.step < 0 else span for span in spans[1:]]
    total, done = math.prod(map(len, rising)), 0

    def source_rows(first: int, stop: int) -> Array:
        rest, rows, stride = np.arange(first, stop), np.zeros(stop - first, np.int64), 1
        for span, length in zip(rising, axes[1:], strict=True):
            rest, place = np.divmod(rest, len(span))
            rows += (span.start + place * span.step) * stride
            stride *= length
        return rows

    hdu.skip(int(source_rows(0, 1)[0]) * size)
    async for start, data in hdu.own(hdu.records(size)):
        coming = source_rows(done, min(done + len(data) + 1, total)) - start
        here = coming[coming < len(data)]
        if len(here):
            rows = data.view(pixel)[
                :, across.start : None if across.stop < 0 else across.stop : across.step
            ]
            together = here[-1] - here[0] == len(here) - 1
            yield rows[here[0] : here[-1] + 1] if together else rows[here]
        if (done := done + len(here)) == total:
            return
        hdu.skip((start + int(coming[len(here)])) * size)


async def _flipped(
    hdu: HDUInput, rows: AsyncGenerator[Array, None], spans: list[range]
) -> AsyncGenerator[Array, None]:
    """The rows with the falling axes reversed. The last may be due first, so all are spooled."""
    spool, total = hdu.spool(), math.prod(map(len, spans))
    async for each in rows:
        spool.append(each.tobytes())
    size = spool.size // total
    most = max(1, CHUNK // max(size, 64))
    for first in range(0, total, most):
        rest = np.arange(first, min(first + most, total))
        starts, stride = np.zeros(len(rest), np.int64), size
        for span in spans:
            rest, place = np.divmod(rest, len(span))
            starts += (len(span) - 1 - place if span.step < 0 else place) * stride
            stride *= len(span)
        lengths = np.full(len(starts), size)
        yield gather(*fetch(spool.read, starts, lengths), lengths)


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


async def _rebin(hdu: HDUInput, given: list[int], mean: bool) -> Events:
    axes = await image_axes(hdu, at_least=len(given))
    factors = [*(given * 2 if len(given) == 1 else given), *[1] * len(axes)][: len(axes)]
    sizes = [size // factor for size, factor in zip(axes, factors, strict=True)]
    if not all(sizes):
        raise MisfitError(f"its axes {axes} are smaller than the factors")
    slowest = max((n for n, factor in enumerate(factors) if factor > 1), default=0)
    hdu.require_room(16 * math.prod(sizes[:slowest]), "one row or plane of the result")

    old, block = image_scaling(hdu.header, hdu.layout.bitpix), math.prod(factors)
    whole = old.dtype.kind != "f" and not mean
    nullable = old.null is not None or old.dtype.kind == "f"
    result = np.int64 if whole else np.float32 if old.dtype == np.float32 else np.float64
    scaling = Scaling.for_type(np.dtype(result), nullable)
    header = _resampled(hdu, sizes, [wcs.Sampling((factor + 1) / 2, factor) for factor in factors])
    set_scaling(header, scaling)
    yield HeaderEvent(header)

    sums, counts = _BlockSums(axes, factors), _BlockSums(axes, factors)
    async for slab in hdu.own(read_slabs(hdu)):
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
            for event in stored_events(each, scaling):
                yield event
    yield HDUEnd()


def _finished(totals: Array, counts: Array | int, mean: bool) -> Array:
    values = totals / counts if mean else totals
    return values if isinstance(counts, int) or counts.all() else with_nulls(values, counts == 0)
