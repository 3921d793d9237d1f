"""An image section, such as `[101:200:2, -*]`."""

from __future__ import annotations

from fitsstream.core.errors import UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.hdu.fitting import image_axes
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.interop.cfitsio.differences import note_corrections
from fitsstream.keywords.selector import PICKED
from fitsstream.stages.cutting import cut, parse_section
from fitsstream.stream.stage import Stage, builtin


def section(text: str) -> Stage:
    refuse_long_numbers(text, "a section")
    parts = ["".join(part.split()) for part in text.split(",")]
    try:
        parse_section(",".join(_spelled_out(part, 1) for part in parts))
    except UsageError:
        raise UsageError(f"[{text}]: expected FIRST:LAST[:STEP], * or -* for each axis") from None
    return _section(parts, hdu=PICKED)


def _spelled_out(part: str, size: int) -> str:
    """To CFITSIO, a range that is left out is the whole axis, and pixel 0 is the last one."""
    if part[:1] in ("", ":"):
        return f"*{part}"
    fields = part.split(":")
    if fields[0].isdecimal():
        fields[:2] = [str(size) if end.isdecimal() and not int(end) else end for end in fields[:2]]
    return ":".join(fields)


@builtin
@hdu_stage
async def _section(hdu: GivenHDU, parts: list[str]) -> Output:
    axes = await image_axes(hdu)
    if any(part not in ("", "*", "1:1") for part in parts[len(axes) :]):
        hdu.warn("spare-axes", f"the image has {len(axes)} axes, so further ranges are passed over")
    ranges = [_spelled_out(part, size) for part, size in zip(parts, axes, strict=False)]
    async for event in hdu._input.own(cut(hdu, ranges)):
        if isinstance(event, HeaderEvent):
            note_corrections(hdu, event.header, r"(?:CRPIX\d|CDELT\d|CD\d_\d)[A-Z]?")
        yield event
