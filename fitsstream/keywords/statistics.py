"""The keywords that sum up the values of an image, or name a level among them."""

from __future__ import annotations

from fitsstream.core.lookup import discard, number
from fitsstream.keywords.changes import ValuesChange
from fitsstream.keywords.rules import Edit, Rule

_SUMS = ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")
_MOMENTS = "MIN|MAX|MEAN|AVG|MEDN|MED|RMS|SDEV|STD|SKEW|KURT"
_STATISTICS = (
    rf"(?:DATA_?|GOOD|SNR|IMG_|IRAF-)(?:{_MOMENTS})|DATA(?:MIN|MAX|MEA|MED|RMS|SKE|KUR)\d"
    r"|DATAP\d\d|DATACENT|(?:DATA|MISS|TOT|SAT)VALS|NGOODPIX|NSATPIX|NBADPIX|NDATAPIX|TOTCTS"
    r"|MEAN|MEDIAN|STDDEV|SKEWNESS|KURTOSIS|M(?:IN|AX)PIX"
)
_STARTS = "DATA GOOD SNR IMG_ IRAF- MI MAXP ME TOT SATV NGOOD NSAT NBAD NDATA STDD SKEW KURT"
_LEVELS = ("SATURATE", "SATLEVEL", "SATURVAL", "SAT_LEVE", "MAXLIN", "PIXVALUE")


def _sums(edit: Edit, change: ValuesChange) -> None:
    own = change.spared & {"DATAMIN", "DATAMAX"}
    discard(edit.header, *(key for key in edit.among(_SUMS) if key not in own))


def _statistics(edit: Edit, change: ValuesChange) -> None:
    if not change.same_values:
        found = [match[0] for match in edit.matching(_STATISTICS, _STARTS)]
        edit.give_up("of the old pixels", *(key for key in found if key not in change.spared))


def _levels(edit: Edit, change: ValuesChange) -> None:
    for keyword in edit.among(_LEVELS):
        if change.line == (1, 0) or (level := number(edit.before, keyword)) is None:
            continue
        if change.line is None or change.line[0] <= 0:
            edit.give_up("a level of the old values", keyword)
        else:
            edit.put(keyword, float(level) * change.line[0] + change.line[1])


RULES = (
    Rule(
        "Statistics",
        ValuesChange,
        ", ".join(_SUMS),
        "Removed, with no warning, but for extremes that your own stage has set. End with "
        "`checksum` for new sums",
        _sums,
    ),
    Rule(
        "Statistics",
        ValuesChange,
        "DATAMEAN, DATARMS, DATAPnn, GOODMIN, NGOODPIX, IRAF-MAX, MEDIAN, TOTCTS and the like",
        "Removed, unless the values are all still there, as after a flip or `astype`, or your "
        "own stage has set them",
        _statistics,
    ),
    Rule(
        "Statistics",
        ValuesChange,
        ", ".join(_LEVELS),
        "Follow a rising linear expression in `pixels`, and are removed by any other. A sum of "
        "n pixels has n times the level",
        _levels,
    ),
)
