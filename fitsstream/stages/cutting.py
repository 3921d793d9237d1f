"""Stages that change the pixel grid of an image, and its world coordinates with it."""

from __future__ import annotations

import math
import re
from collections.abc import AsyncGenerator, Callable, Sequence

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import MisfitError, UsageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.data.ragged import fetch, gather
from fitsstream.data.scaling import Array
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.fitting import WithoutSky, WrongKind, image_axes
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.keywords.changes import Axis, GridChange, only_reorders
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.arguments import require_text
from fitsstream.stream.event_stream import Events
from fitsstream.stream.stage import Stage, builtin
from fitsstream.transports.base import CHUNK

_RANGE = r"(?:(-?\*)|(\d+)(?::(\d+))?)(?::([1-9]\d*))?"
_Locate = Callable[[Header, tuple[int, ...]], list[str]]


@checked
def cutout(
    section: str | None = None, *, sky: str | None = None, hdu: HDUNames | None = None
) -> Stage:
    """Cut a section out of an image, as CFITSIO does.

    Each axis, NAXIS1 first, takes FIRST:LAST[:STEP] from 1 with both ends, or * for all of it. A
    falling range, or -*, flips the axis. Axes that are left out are kept whole.

    Args:
        section: The ranges, with commas between.
        sky: Instead of a section, RA,DEC,SIZE: a square on the sky. Needs the astropy extra.
        hdu: The images to cut. The default is every image that holds the section, with its
            uncertainties and masks.

    Example:
        fitsstream pipe cube.fits part.fits cutout '101:200,*,1:9:2'
    """
    refuse_long_numbers(section or sky or "", "cutout")
    if section is None and sky is not None:
        from fitsstream.stages.sky import parse_sky  # and with it astropy

        patch = parse_sky(require_text(sky, "RA,DEC,SIZE"))
        return _cutout(patch.section, hdu=hdu)
    if section is None or sky is not None:
        raise UsageError("cutout takes either a section or --sky")
    return _cutout(parse_section(require_text(section, "a section such as '101:200,*'")), hdu=hdu)


def parse_section(section: str) -> list[str]:
    parts = section.replace(" ", "").removeprefix("[").removesuffix("]").split(",")
    for part in parts:
        match = re.fullmatch(_RANGE, part)
        if match is None or any(int(end) < 1 for end in match.groups()[1:3] if end):
            raise UsageError(f"cutout: expected FIRST:LAST[:STEP] from 1, or *, found {part!r}")
    return parts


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


def _grid(parts: list[str], axes: tuple[int, ...]) -> tuple[Axis, ...]:
    pairs = zip([*parts, *["*"] * len(axes)], axes, strict=False)
    return tuple(Axis.taken(size, _span(part, n, size)) for n, (part, size) in enumerate(pairs, 1))


def _on_the_sky(hdu: GivenHDU, locate: _Locate, axes: tuple[int, ...]) -> tuple[Axis, ...]:
    """A companion's own coordinates, if it has any, often lack its image's distortion."""
    kin, member = hdu._kin, hdu._member
    if (science := kin.science_of(member)) and not kin.chosen:
        raise WrongKind(f"it goes with {science.label}, which is not cut")
    try:
        return _grid(locate(hdu._with_inherited(), axes), axes)
    except WithoutSky:
        if (twin := kin.twin_of(member)) and (grid := member.grid_like(twin)):
            return grid
        raise


@builtin
@hdu_stage
async def _cutout(hdu: GivenHDU, section: list[str] | _Locate) -> Output:
    async for event in hdu._input.own(cut(hdu, section)):
        yield event


async def cut(hdu: GivenHDU, section: list[str] | _Locate) -> Events:
    source, axes = hdu._input, await image_axes(hdu)
    grid = hdu._science_grid()
    if grid is None and callable(section):
        grid = _on_the_sky(hdu, section, axes)
    elif grid is None:
        assert not callable(section)
        grid = _grid(section, await image_axes(hdu, at_least=len(section)))
    yield HeaderEvent(hdu._true_header(GridChange(axes=grid, same_values=only_reorders(grid))))
    spans = [range(int(a.old(1)) - 1, int(a.old(a.size + 1)) - 1, int(a.step)) for a in grid]
    if list(map(len, spans)) != list(axes):
        source.narrow(spans)
    if len(axes) == 1:  # as a column of one-pixel rows, so that it need not fit in memory
        axes, spans = (1, *axes), [range(1), *spans]
    output = _cut_rows(source, axes, spans)
    if any(span.step < 0 for span in spans[1:]):
        output = _flipped(source, source.own(output), spans[1:])
    async for rows in source.own(output):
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
