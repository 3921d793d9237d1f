"""World coordinate keywords, against each other (FITS 3.0 section 8)."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fitsstream.core.card import Card
from fitsstream.core.lookup import integer, number, text
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.keywords import stated
from fitsstream.verify.subject import Subject

_MOST_AXES = 99
_CELESTIAL_FRAMES = "ICRS|FK5|FK4|FK4-NO-E|GAPPT"  # table 24
_SPECTRAL_FRAMES = (  # table 27
    "TOPOCENT|GEOCENTR|BARYCENT|HELIOCEN|LSRK|LSRD|GALACTOC|LOCALGRP|CMBDIPOL|SOURCE"
)
_PROJECTIONS = (  # table 23
    "AZP|SZP|TAN|STG|SIN|ARC|ZPN|ZEA|AIR|CYP|CEA|CAR|MER|SFL|PAR|MOL|AIT|COP|COE|COD|COO"
    "|BON|PCO|TSC|CSC|QSC|HPX"
)
_LONGITUDE = r"(?:(?P<ra>RA--)|(?P<x>[A-Z])LON|(?P<yz>[A-Z]{2})LN)-(?P<code>.+)"
_LATITUDE = r"(?:DEC-|[A-Z]LAT|[A-Z]{2}LT)-.+"
# The matrices of a pixel list, and of the arrays in a column.
_PC_OF_COLUMN = r"TPC?(\d+)_\d+([A-Z]?)|\d\dPC(\d+)([A-Z]?)"
_CD_OF_COLUMN = r"TCD?(\d+)_\d+([A-Z]?)|\d\dCD(\d+)([A-Z]?)"


class _Entry(NamedTuple):
    """A keyword that belongs to one or two axes of an array, such as CRPIX1 or CD1_2."""

    number: int
    card: Card
    root: str
    axes: tuple[int, ...]


def values(hdu: Subject) -> Faults:
    for place, card in hdu.matching(r"(?:CDELT|[T1-9]CDLT|[T1-9]CDE)\d+[A-Z]?"):
        if card.value == 0:
            yield Fault("wcs-value", f"{card.keyword} must not be 0", card.keyword, place)
    for place, card in hdu.matching(r"(?:(?:CRDER|CSYER|[T1-9]CRD|[T1-9]CSY)\d+|EQUINOX)[A-Z]?"):
        if isinstance(card.value, int | float) and card.value < 0:
            message = f"{stated(card)}, and must not be negative"
            section = "8.3" if card.keyword.startswith("EQUINOX") else ""
            yield Fault("wcs-value", message, card.keyword, place, section)


def frames(hdu: Subject) -> Faults:
    for pattern, names, section in (
        ("RADESYS[A-Z]?|RADECSYS", _CELESTIAL_FRAMES, "8.3"),
        ("(?:SPECSYS|SSYSOBS|SSYSSRC)[A-Z]?", _SPECTRAL_FRAMES, "8.4.1"),
    ):
        for place, card in hdu.matching(pattern):
            if isinstance(card.value, str) and not re.fullmatch(names, card.value):
                message = f"{stated(card)}, expected one of {names.replace('|', ', ')}"
                yield Fault("wcs-frame", message, card.keyword, place, section)


def column_matrices(hdu: Subject) -> Faults:
    def by_column(pattern: str) -> dict[object, str]:
        matches = (re.fullmatch(pattern, card.keyword) for _, card in hdu.matching(pattern))
        return {tuple(filter(None, match.groups())): match[0] for match in matches if match}

    pc = by_column(_PC_OF_COLUMN)
    for column, keyword in by_column(_CD_OF_COLUMN).items():
        if column in pc:
            yield Fault("wcs-conflict", f"{keyword} must not be used with {pc[column]}", keyword)


def descriptions(hdu: Subject) -> Faults:
    """The primary description of an array's axes, and each of the alternatives A to Z."""
    versions: dict[str, list[_Entry]] = defaultdict(list)
    for place, card, _, parts in hdu.reserved:
        if "i" not in parts:
            continue
        axes = tuple([int(parts[name]) for name in "ij" if name in parts])
        if min(axes) >= 1 and max(axes) <= _MOST_AXES:
            root = card.keyword.partition(parts["i"])[0]
            versions[parts.get("a", "")].append(_Entry(place, card, root, axes))
    for version, entries in versions.items():
        for rule in (_axis_count, _conflicts, _matrix, _completeness, _celestial):
            yield from rule(hdu, version, entries)
    if versions and "" not in versions:
        first = next(iter(versions.values()))[0].card.keyword
        message = f"{first} is of an alternative description, but there is no primary one"
        yield Fault("wcs-incomplete", message, first, section="8.2.1")


def _axis_count(hdu: Subject, version: str, entries: list[_Entry]) -> Faults:
    keyword = f"WCSAXES{version}"
    count = integer(hdu.header, keyword)
    if count is None:
        return
    if entries[0].number < hdu.numbers[keyword]:
        yield Fault("wcs-order", f"{keyword} must come before {entries[0].card.keyword}", keyword)
    for place, card, _, axes in entries:
        if max(axes) > count:
            message = f"{card.keyword} is of axis {max(axes)}, but {keyword} is {count}"
            yield Fault("wcs-axis", message, card.keyword, place)


def _conflicts(hdu: Subject, version: str, entries: list[_Entry]) -> Faults:
    first = {entry.root: entry.card.keyword for entry in reversed(entries)}
    for root in ("CD", "CROTA"):
        if root in first and "PC" in first:
            message = f"{first[root]} must not be used with {first['PC']}"
            yield Fault("wcs-conflict", message, first[root])


def _matrix(hdu: Subject, version: str, entries: list[_Entry]) -> Faults:
    for root, diagonal in (("PC", 1.0), ("CD", 0.0)):
        given = [entry for entry in entries if entry.root == root]
        # An axis that no element mentions is left out: files often give CDi_j for the sky alone.
        axes = sorted({axis for entry in given for axis in entry.axes})
        if not axes:
            continue
        matrix = diagonal * np.eye(len(axes))
        for entry in given:
            value = number(hdu.header, entry.card.keyword)
            if value is None:
                return
            matrix[axes.index(entry.axes[0]), axes.index(entry.axes[1])] = value
        # Axes are in units that differ by many powers of ten, so each row is scaled first.
        largest = np.abs(matrix).max(axis=1, keepdims=True)
        if not largest.all() or not np.linalg.slogdet(matrix / largest).sign:
            yield Fault("wcs-singular", f"the {root} matrix is singular", given[0].card.keyword)


def _completeness(hdu: Subject, version: str, entries: list[_Entry]) -> Faults:
    roots = ("CTYPE", "CRPIX", "CRVAL")
    axes = sorted({entry.axes[0] for entry in entries if entry.root in roots})
    wanted = [f"{root}{axis}{version}" for axis in axes for root in roots]
    if lacking := [keyword for keyword in wanted if keyword not in hdu.numbers]:
        yield Fault("wcs-incomplete", f"the WCS lacks {', '.join(lacking)}", lacking[0])


def _celestial(hdu: Subject, version: str, entries: list[_Entry]) -> Faults:
    types = {str(entry.card.value): entry for entry in entries if entry.root == "CTYPE"}
    paired = set()
    for ctype in types:
        if match := re.fullmatch(_LONGITUDE, ctype):
            kind = (
                "DEC-" if match["ra"] else f"{match['x']}LAT" if match["x"] else match["yz"] + "LT"
            )
            if (latitude := f"{kind}-{match['code']}") in types:
                paired |= {ctype, latitude}
    for ctype, (place, card, _, axes) in types.items():
        if not re.fullmatch(f"{_LONGITUDE}|{_LATITUDE}", ctype) or ctype[5:] == "TAB":
            continue
        unit = text(hdu.header, f"CUNIT{axes[0]}{version}")
        if not re.match(_PROJECTIONS, ctype[5:]):
            problem = "whose projection is not in table 23"
        elif ctype not in paired:
            problem = "but no axis pairs with it"
        elif unit and not unit.lower().startswith("deg"):
            problem = f"whose unit must be deg, not {unit!r}"
        else:
            continue
        yield Fault("wcs-celestial", f"{stated(card)}, {problem}", card.keyword, place)
