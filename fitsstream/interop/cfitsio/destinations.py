"""`out.fits[compress ALGORITHM TILE; OPTIONS]`, as a stage that comes behind all others."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from fitsstream.core.errors import UsageError
from fitsstream.core.layout import Kind
from fitsstream.data.tiles.codecs import Hcompress
from fitsstream.data.tiles.encoding import LONGEST_ROW, Loss
from fitsstream.data.tiles.quantizing import DITHERED, UNDITHERED, ZEROS_KEPT
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.hdu.view import AsyncHDU
from fitsstream.stages.tiles import check_order, in_tiles, untiled_images
from fitsstream.stream.stage import Stage, builtin

_FORM = r"\[\s*compress\s*(?P<name>[a-z]\w*)?\s*(?P<tile>[^;\]]*?)\s*(?:;\s*(?P<options>.*?)\s*)?\]"
_TILE = r"(?:\d{1,18}(?:\s*,\s*|\s+|$))*"
_OPTION = r"(?P<key>s|q[z0]?)\s*(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)?[\s,]*"
_CODECS = {"R": "RICE_1", "G": "GZIP_1", "H": "HCOMPRESS_1", "P": "PLIO_1"}
_METHODS = {"q": DITHERED, "qz": ZEROS_KEPT, "q0": UNDITHERED}
_FLAGS = re.ASCII | re.IGNORECASE

# The rows of an HCOMPRESS tile, in the order in which CFITSIO tries them.
_HEIGHTS = (16, 24, 20, 30, 28, 26, 22, 18, 14)


class _Request(NamedTuple):
    codec: str
    tile: tuple[int, ...]
    """With 0 for a side that is left to the default."""
    loss: Loss
    has_level: bool

    def sides(self, axes: tuple[int, ...], codec: str) -> list[int]:
        width, *others = (*self.tile, *[0] * len(axes))[: len(axes)]
        sides = [width or min(axes[0], LONGEST_ROW), *(side or 1 for side in others)]
        if codec != "HCOMPRESS_1" or len(axes) < 2:
            return sides
        if not width and max(others) <= 1:
            fitting = (height for height in _HEIGHTS if not _leaves_a_sliver(axes[1], height))
            sides[1] = axes[1] if axes[1] <= max(_HEIGHTS) else next(fitting, 17)
        return list(map(_without_a_sliver, axes, sides))


def _leaves_a_sliver(length: int, side: int) -> bool:
    return side < length and 0 < length % side < Hcompress.SHORTEST_SIDE


def _without_a_sliver(length: int, side: int) -> int:
    """A last tile that HCOMPRESS could not code is shared out among the others."""
    if side < Hcompress.SHORTEST_SIDE or not _leaves_a_sliver(length, side):
        return side
    return -(-length // (length // side))


def compression(bracket: str) -> Stage:
    try:
        return untiled_images() | _compress(_request(bracket)) | check_order()
    except UsageError as error:
        raise UsageError(f"{bracket}: {error.message}") from None


def _request(bracket: str) -> _Request:
    if not (form := re.fullmatch(_FORM, bracket, _FLAGS)):
        raise UsageError("expected a form such as [compress Rice 100,100; q 4], with its ]")
    name, tile = (form["name"] or "R").upper(), form["tile"]
    if name[0] not in _CODECS:
        raise UsageError(f"the algorithms are Rice, GZIP, Hcompress and PLIO, not {form['name']}")
    if not re.fullmatch(r"[A-Z]+(?:_?[12]|_ONE)?", name) or not re.fullmatch(_TILE, tile, _FLAGS):
        found = f"{form['name'] or ''} {tile}".strip()
        raise UsageError(f"expected an algorithm, a blank and a tile such as 100,100, not {found}")
    options = _options(form["options"] or "")
    scale = options.pop("s", 0)
    if scale and name[0] != "H":
        raise UsageError("s is the scale of Hcompress, and other algorithms have none")
    if len(options) > 1:
        raise UsageError(f"{' and '.join(options)} cannot both say how to quantize")
    key, level = next(iter(options.items()), ("q", 0))
    loss = Loss(level or None, _METHODS[key], scale, smooth=name.startswith("HS"))
    sides = tuple(map(int, re.findall(r"\d+", tile)))
    return _Request(_CODECS[name[0]], sides, loss, has_level=bool(options))


def _options(text: str) -> dict[str, float]:
    if re.fullmatch(r"\d\d?", text, _FLAGS):  # noise bits, which CFITSIO's manual still shows
        return {"q": 2 ** int(text)}
    options = {}
    while text:
        option = re.match(_OPTION, text, _FLAGS)
        if option is None or not (option["number"] or option["key"].endswith("0")):
            raise UsageError(f"expected q, qz, q0 or s, each with a number, and found {text}")
        if not math.isfinite(number := float(option["number"] or 0)):
            raise UsageError(f"{option['number']} is too large")
        options[option["key"].lower()], text = number, text[option.end() :]
    return options


@builtin
@hdu_stage
async def _compress(hdu: AsyncHDU, request: _Request) -> Output:
    """Unlike the stage, it needs no image to be there."""
    if hdu.kind is not Kind.IMAGE or not hdu.layout.size:
        yield hdu
        return
    codec = request.codec
    if hdu.layout.bitpix < 0 and not request.has_level:
        codec = codec if codec == "GZIP_1" else "GZIP_2"
        hdu.warn(
            "cfitsio-differs",
            f"the floating-point pixels are kept exactly, in {codec}, where CFITSIO would round "
            "them; for that smaller file, end the bracket with ; q 4",
        )
    async for each in hdu._input.own(in_tiles(hdu, codec, request.sides, request.loss)):
        yield each
