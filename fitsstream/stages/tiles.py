"""Tile compression and its undoing (FITS 4.0 section 10)."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import aclosing
from functools import partial

from fitsstream.core.arguments import checked
from fitsstream.core.checksum import seal
from fitsstream.core.errors import MisfitError, UsageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.data.tiles.encoding import (
    ImageEncoder,
    Loss,
    beyond_funpack,
    default_codec,
    default_sides,
    objection,
)
from fitsstream.data.tiles.geometry import Grid
from fitsstream.data.tiles.quantizing import DITHERED, ZEROS_KEPT
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.tiles.images import compressed_events
from fitsstream.hdu.tiles.input import held_input
from fitsstream.hdu.view import AsyncHDU
from fitsstream.hdu.walk import Walk, report_missing
from fitsstream.keywords.recasting import empty_primary
from fitsstream.keywords.selector import HDUNames, Selection, Term, hdu_label, held_kind, parse_hdus
from fitsstream.keywords.tiles import (
    MOST_AXES,
    clashing_keywords,
    codec_names,
    has_stale_checksum,
    held_head,
    was_primary,
)
from fitsstream.keywords.values import changed
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage

_CODECS = {
    "rice": "RICE_1",
    "gzip": "GZIP_1",
    "gzip2": "GZIP_2",
    "hcompress": "HCOMPRESS_1",
    "plio": "PLIO_1",
    "none": "NOCOMPRESS",
}

Sides = Callable[[tuple[int, ...], str], Sequence[int]]
"""A tile's first sides, for an image of these axes and this codec."""


@checked
def compress(
    *,
    codec: str | None = None,
    tile: str | int | Sequence[int] | None = None,
    quantize: float | None = None,
    keep_zeros: bool = False,
    hdu: HDUNames | None = None,
) -> Stage:
    """Compress images in tiles, as fpack does, but without loss unless asked.

    A primary array moves to the first extension. The compressed image waits in a temporary file.
    What is compressed already passes as it is. So do images whose tiles funpack could not read,
    those of 64-bit integers or of more than six axes, unless a codec is named.

    Args:
        codec: rice, gzip, gzip2, hcompress, plio or none, or the standard's name for one. The
            default is rice for integers of up to 32 bits and for quantized pixels, else gzip2.
        tile: A tile's size on each axis, NAXIS1 first, with * for the whole axis. Axes that are
            left out take 1. The default is a row.
        quantize: Round floating-point pixels, with dithering, to steps of each tile's noise
            divided by this; fpack's default is 4. A negative number gives the step itself.
        keep_zeros: With quantize, pixels that are exactly 0 stay so, as with fpack's -qz.
        hdu: The images to compress. The default is every image that is not compressed.

    Example:
        fitsstream pipe image.fits image.fits.fz compress --tile 256,256
    """
    name = None if codec is None else _CODECS.get(codec.lower(), codec.upper())
    if name is not None and name not in _CODECS.values():
        raise UsageError(f"compress: the codecs are {', '.join(_CODECS)}, not {codec!r}")
    refuse_long_numbers(str(tile), "compress")
    sides = None if tile is None else re.split("[,x]", str(tile).replace(" ", "").strip("()[]"))
    if not all(side == "*" or (side.isdecimal() and int(side)) for side in sides or ()):
        raise UsageError(f"compress: expected a tile such as 100,100 or *,16, found {tile!r}")
    if quantize is not None and not (quantize and math.isfinite(quantize)):
        raise UsageError(f"compress: {quantize} is no level; without quantize, nothing is lost")
    if quantize is not None and name == "NOCOMPRESS":
        raise UsageError("compress: without a codec, quantizing would lose detail and save nothing")
    if keep_zeros and quantize is None:
        raise UsageError("compress: keeping zeros goes with quantize; without it, nothing is lost")
    loss = Loss(quantize, ZEROS_KEPT if keep_zeros else DITHERED)
    chosen = default_sides if sides is None else partial(_given_sides, sides)
    return _compress(name, chosen, loss, hdu=hdu) | check_order()


def decompress(*, hdu: HDUNames | None = None) -> Stage:
    """Turn tile-compressed images and tables back into plain ones, as funpack does.

    The original header comes back, and a primary array takes the place of the empty primary.
    HDUs that are not compressed pass unchanged.

    Args:
        hdu: The HDUs to decompress. The default is all that are compressed.

    Example:
        fitsstream pipe image.fits.fz image.fits decompress
    """
    return _decompress(() if hdu is None else parse_hdus(hdu))


def untiled_images() -> Stage:
    return _decompress((), kinds=(Kind.IMAGE,))


def _given_sides(given: list[str], axes: tuple[int, ...], codec: str) -> list[int]:
    return [n if side == "*" else int(side) for side, n in zip(given, axes, strict=False)]


def _grid(axes: tuple[int, ...], codec: str, sides: Sides) -> Grid:
    return Grid(axes, [*sides(axes, codec), *[1] * len(axes)][: len(axes)])


@builtin
@hdu_stage
async def _compress(hdu: AsyncHDU, codec: str | None, sides: Sides, loss: Loss) -> Output:
    if hdu._input.from_tiles:
        used = ", ".join(codec_names(hdu._stored.header)).replace("RICE_ONE", "RICE_1")
        if hdu.kind is Kind.IMAGE and codec not in (None, used):
            hdu.warn("other-codec", f"the image stays in {used}; for {codec}, decompress it first")
        yield hdu
        return
    async for each in hdu._input.own(in_tiles(hdu, codec, sides, loss)):
        yield each


async def in_tiles(hdu: AsyncHDU, codec: str | None, sides: Sides, loss: Loss) -> Output:
    """What takes an image's place. A codec that cannot store it gives way to one that can."""
    axes, layout = await image_axes(hdu), hdu.layout
    if len(axes) > MOST_AXES or (layout.pcount, layout.gcount) != (0, 1):
        raise MisfitError(f"it needs at most {MOST_AXES} axes, PCOUNT = 0 and GCOUNT = 1")
    loss = loss if layout.bitpix < 0 else loss._replace(level=None)
    quantized = loss.level is not None
    default = default_codec(layout.bitpix, quantized)
    reason = codec and objection(codec, hdu.header, _grid(axes, codec, sides), quantized)
    if beyond := beyond_funpack(layout):
        limit = f"funpack and CFITSIO cannot unpack tiles of {beyond}"
        if reason or not codec:
            advice = "--codec gzip2 compresses it all the same"
            hdu.warn("funpack-limit", f"{limit}, so the image is left as it is; {advice}")
            yield hdu
            return
        hdu.warn("funpack-limit", limit)
    if reason:
        hdu.warn("other-codec", f"{default} is used in place of {codec}: {reason}")
    codec = default if reason or not codec else codec
    is_lossy = quantized or (loss.scale and codec == "HCOMPRESS_1")
    image = changed(hdu.header) if is_lossy else hdu.header
    if has_stale_checksum(hdu.header):
        hdu.warn("stale-checksum", "CHECKSUM does not agree with the image's header and DATASUM")
    if clashing := ", ".join(clashing_keywords(image)):
        hdu.warn("reserved-keyword", f"{clashing} would describe the tiles, so became COMMENT")
    grid = _grid(axes, codec, sides)
    encoder = ImageEncoder(image, grid, codec, loss)

    if layout.xtension is None:
        primary = Header([*empty_primary().cards, ("CHECKSUM", ""), ("DATASUM", "0")])
        seal(primary, 0)
        yield HeaderEvent(primary)
        yield HDUEnd()
    async for event in hdu._input.own(compressed_events(hdu._input, grid, encoder)):
        yield event


@builtin
@stage(headers_only=True)
async def check_order(events: EventStream) -> Events:
    """CFITSIO takes an extension that it does not know for more of the tiles before it."""
    after_tiles = False
    async for event in events:
        if isinstance(event, HeaderEvent):
            if after_tiles and event.layout.kind is Kind.OTHER:
                name = f"{event.layout.xtension} extension {hdu_label(event)}".strip()
                events.warn(
                    "funpack-limit",
                    f"funpack and CFITSIO will fail on the {name}, or corrupt it, as it follows a "
                    "compressed image; leave that image out of --hdu, or unpack with decompress",
                )
            after_tiles = held_kind(event) is Kind.IMAGE
        yield event


@builtin
@stage
async def _decompress(
    events: EventStream, terms: tuple[Term, ...], kinds: tuple[Kind, ...] = tuple(Kind)
) -> Events:
    selection = Selection(terms)
    # An empty primary waits for the next header, which may be that of the array that it replaced.
    primary: HeaderEvent | None = None
    async with aclosing(Walk(events)) as walk:
        async for hdu in walk:
            head = hdu.head if isinstance(hdu, HDUInput) else None
            chosen = head is not None and selection(head) and held_kind(head) in kinds
            if primary is not None and not (chosen and head and was_primary(head.header)):
                yield primary
                yield HDUEnd()
                primary = None
            if not isinstance(hdu, HDUInput):
                yield hdu
            elif chosen:
                await hdu.settle()
                emptied = primary.header if primary else None
                held = await held_input(hdu, held_head(hdu.head, emptied))
                primary = None
                yield held.head
                async for event in hdu.own(held.rest()):
                    yield event
            elif hdu.head.index or hdu.layout.axes or hdu.head.provisional:
                async for event in hdu.own(hdu.whole()):
                    yield event
            else:
                primary = hdu.head
    report_missing(selection, events)
