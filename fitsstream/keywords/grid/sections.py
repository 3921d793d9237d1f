"""Sections, such as DATASEC = '[33:2080,1:4096]', as the NOAO image definitions have them.

Some are in the image's own pixels. The others say where the data section lies on the chip, the
amplifier or the mosaic, in unbinned pixels, and so change as that section is cut.
"""

from __future__ import annotations

import math
import re

from fitsstream.core.lookup import text
from fitsstream.keywords.changes import Axis, GridChange
from fitsstream.keywords.rules import Edit, Rule

# A suffix names one of several amplifiers.
_IN_THE_IMAGE = r"(?:DATA|BIAS|TRIM|OVER|OSCAN|OVRSC|PRE|POST|PRESC|ILLUM|STAT|[ABDT])SEC\w*"
_ON_THE_DETECTOR = r"(?:CCD|DET|AMP|ROI|C)SEC(\w*)"
_RANGE = r"(\d{1,18}):(\d{1,18})"

_Span = tuple[int, int]


def present(edit: Edit) -> list[str]:
    """The keywords that hold a section. ORIGSEC is the whole chip, whatever is cut from it."""
    named = [key for key in edit.before if "SEC" in key and len(key) <= 8 and key != "ORIGSEC"]
    values = {key: text(edit.before, key).replace(" ", "") for key in named}
    found = [
        key for key, value in values.items() if re.fullmatch(r"\[?[-\d*,]*:[-\d:*,]*]?", value)
    ]
    return [key for key in found if values[key].strip("[]0:,")]  # [0:0,0:0] stands for none


def _spans(edit: Edit, keyword: str, change: GridChange) -> list[_Span] | None:
    spans = []
    for n, part in enumerate(text(edit.before, keyword).replace(" ", "").strip("[]").split(","), 1):
        if match := re.fullmatch(_RANGE, part):
            spans.append((int(match[1]), int(match[2])))
        elif part in ("*", ":"):
            spans.append((1, change.axis(n).old_size))
        else:
            return None
    return spans


def _inside(span: _Span, axis: Axis) -> _Span | None:
    """The new pixels, rising, that are made only of old ones in the span."""
    margin = (axis.width - 1) / 2
    if min(span) + margin > max(span) - margin:
        return None
    ends = axis.new(min(span) + margin), axis.new(max(span) - margin)
    low, high = max(1, math.ceil(min(ends))), min(axis.size, math.floor(max(ends)))
    return (low, high) if low <= high else None


def _in_the_image(span: _Span, axis: Axis) -> _Span | None:
    new = _inside(span, axis)
    return new if new is None or span[0] <= span[1] else (new[1], new[0])


def _on_the_detector(span: _Span, data: _Span, axis: Axis) -> _Span | None:
    """`span` is where the old pixels of `data` lie."""
    binning, rest = divmod(abs(span[1] - span[0]) + 1, abs(data[1] - data[0]) + 1)
    # A readout that is binned drops the chip's last pixels if they do not fill a bin.
    if rest >= binning or axis.has_gaps or (new := _inside(data, axis)) is None:
        return None
    if data[0] > data[1]:
        span, new = (span[1], span[0]), (new[1], new[0])
    edges = [(axis.old(n) - min(data) + 0.5) * binning for n in (min(new) - 0.5, max(new) + 0.5)]
    if not all(edge.is_integer() for edge in edges):
        return None
    offsets = [int(min(edges)), int(max(edges)) - 1]
    first, last = offsets[::-1] if (axis.step < 0) != (data[0] > data[1]) else offsets
    direction = 1 if span[0] <= span[1] else -1
    return span[0] + direction * first, span[0] + direction * last


def _data_section(edit: Edit, suffix: str, change: GridChange) -> list[_Span]:
    """The pixels that a detector section with this suffix places."""
    own = [f"{root}{suffix}" for root in ("DATASEC", "DSEC", "TRIMSEC", "TSEC")]
    spans = next(filter(None, (_spans(edit, key, change) for key in edit.among(own))), [])
    return spans + [(1, axis.old_size) for axis in change.axes[len(spans) :]]


def _followed(edit: Edit, keyword: str, change: GridChange) -> list[_Span | None]:
    spans = _spans(edit, keyword, change)
    placing = re.fullmatch(_ON_THE_DETECTOR, keyword)
    if spans is None or not (placing or re.fullmatch(_IN_THE_IMAGE, keyword)):
        return [None]
    data = _data_section(edit, placing[1], change) if placing else []
    new: list[_Span | None] = [*spans]
    for n, (span, axis) in enumerate(zip(spans, change.axes, strict=False)):
        if axis.changes:
            new[n] = _on_the_detector(span, data[n], axis) if data else _in_the_image(span, axis)
    return new


def _sections(edit: Edit, change: GridChange) -> None:
    for keyword in present(edit) if any(axis.changes for axis in change.axes) else ():
        given = text(edit.before, keyword)
        if not any(axis.changes for axis in change.axes[: given.count(",") + 1]):
            continue
        spans = _followed(edit, keyword, change)
        if None in spans:
            edit.give_up("a section that is cut away, or cannot be put in the new pixels", keyword)
        else:
            ranges = ",".join(f"{first}:{last}" for first, last in filter(None, spans))
            edit.put(keyword, f"[{ranges}]" if given.startswith("[") else ranges)


RULES = (
    Rule(
        "Detector",
        GridChange,
        "DATASEC, BIASSEC, TRIMSEC, CCDSEC, DETSEC, AMPSEC, their forms for each amplifier, and "
        "any other section with SEC in its name",
        "A section of the image becomes the new pixels that lie wholly inside it. CCDSEC, DETSEC "
        "and AMPSEC become the place of the new DATASEC, and are removed if a step leaves gaps. "
        "One that is cut away, or of an unknown name, is removed. CCDSIZE, DETSIZE and "
        "ORIGSEC stay",
        _sections,
    ),
)
