"""The keywords of a list of events, as those of a spectrum or a light curve that is made of it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fitsstream.core.lookup import text
from fitsstream.keywords.columns import forget_values, rearranged
from fitsstream.keywords.rules import Change, Edit, Rule
from fitsstream.keywords.structure import is_structural

_SPECTRAL = r"PI|PHA|CHANNEL|ENERGY|WAVE(?:LENGTH)?|LAMBDA|FREQ(?:UENCY)?"


@dataclass(frozen=True)
class RowsCounted(Change):
    title = "Rows are counted into a table"
    made_by = "`histogram`"
    subject = "rows"

    number: int
    """Of the column, whose place the centres of the bins take as the first."""
    edges: tuple[float, float]
    step: float
    duration: float | None = None
    """For a light curve, the step in the unit of the header's times."""
    is_live: bool = False
    """Whether its exposures leave out dead time."""


def _column(edit: Edit, change: RowsCounted) -> None:
    edit.header = header = rearranged(edit.header, [change.number])
    forget_values(header, [1])
    header.remove(lambda card: is_structural(card.keyword))
    header.remove(lambda card: re.fullmatch(r"CPREF|NAXLEN|AXLEN\d+", card.keyword))
    header.set("TLMIN1", float(change.edges[0]), "lower edge of the first bin")
    header.set("TLMAX1", float(change.edges[1]), "upper edge of the last bin")
    header.set("TDBIN1", float(change.step), "width of a bin")
    if "TSORTKEY" in edit.before:
        header["TSORTKEY"] = text(header, "TTYPE1")


def _classes(edit: Edit, change: RowsCounted) -> None:
    if change.duration is not None:
        classes = ["LIGHTCURVE", "TOTAL", "RATE"]
    elif re.fullmatch(_SPECTRAL, text(edit.before, f"TTYPE{change.number}").upper()):
        classes = ["SPECTRUM", "TOTAL", "COUNT"]
    else:
        classes = ["HISTOGRAM"]
    classes *= "HDUCLAS1" in edit.before or change.duration is not None
    for n, name in enumerate(classes, 1):
        edit.header.set(f"HDUCLAS{n}", name, "", after=f"HDUCLAS{n - 1}" if n > 1 else None)
    stale = [f"HDUCLAS{n}" for n in range(len(classes) + 1, 10)]
    formats = [match[0] for match in edit.matching(r"CONTENT|HDU(?:DOC|SPEC|VERS\d?)")]
    edit.give_up("of the table that was counted", *stale, *formats)


def _bins_of_time(edit: Edit, change: RowsCounted) -> None:
    if change.duration is None:
        return
    header = edit.header
    header.set("TIMEDEL", float(change.duration), "width of a bin")
    header.set("TIMEPIXR", 0.5, "a time is the middle of its bin")
    if change.is_live or "DEADAPP" in header:
        header.set("DEADAPP", change.is_live, "whether the rates allow for dead time")


RULES = (
    Rule(
        "Columns",
        RowsCounted,
        "TUNITn, TCTYPn and the other keywords of columns; TLMINn, TLMAXn, TDBINn; TSORTKEY",
        "The column that is counted keeps its unit and its coordinates, and gets the outer edges "
        "and the width of the bins. The other columns' keywords go with them, as do CPREF, NAXLEN "
        "and AXLENn.",
        _column,
    ),
    Rule(
        "OGIP",
        RowsCounted,
        "HDUCLASn; CONTENT, HDUDOC, HDUSPEC, HDUVERS",
        "HDUCLAS1 becomes LIGHTCURVE, SPECTRUM or HISTOGRAM, with the classes under it. The "
        "others are removed.",
        _classes,
    ),
    Rule(
        "Time",
        RowsCounted,
        "TIMEDEL, TIMEPIXR, DEADAPP",
        "In a light curve they give the width of a bin, say that its time is its middle, and say "
        "whether dead time is allowed for.",
        _bins_of_time,
    ),
)
