"""The bracket that names an HDU: `[2]`, `[EVENTS, 1, b]`, `[SCI#]` or `[3; IMAGES(17)]`."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fitsstream.core.errors import UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.layout import Kind
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.core.lookup import integer, text
from fitsstream.keywords.selector import Term, held_kind, wildcard_match

_TYPES = {"I": Kind.IMAGE, "B": Kind.BINTABLE, "A": Kind.TABLE, "T": Kind.TABLE}
_LOCATION = r"([\w .*?+:/-]+?)(#?)(?:\s*[,:]\s*(\d+)(?:[\s,:]+([IBAT])\w*)?)?\s*(#?)"


@dataclass(frozen=True, slots=True)
class _Named(Term):
    """The first HDU of a name, which may be its HDUNAME even if it has an EXTNAME."""

    wanted: Kind | None = None
    once: bool = True

    def matches(self, head: HeaderEvent) -> bool:
        if self.wanted not in (None, head.layout.kind, held_kind(head)):
            return False
        if Term.matches(self, head):
            return True
        alias, version = text(head.header, "HDUNAME"), integer(head.header, "EXTVER") or 1
        is_its_name = bool(alias) and wildcard_match(alias.upper(), self.name)
        return is_its_name and self.version in (None, version)


def parse_location(group: str) -> tuple[Term, bool, tuple[str, str] | None] | None:
    """The HDU, whether it has a `#`, and the column and row of a cell; None for a row filter."""
    place, semicolon, rest = (part.strip() for part in group.partition(";"))
    match = re.fullmatch(_LOCATION, place, re.IGNORECASE)
    if match is None or re.search(r"(?i)\.(?:eq|ne|[lg][te]|and|or|not)\.", place):
        return None
    refuse_long_numbers(place, "an HDU name")
    name, spelling = match[1].strip().upper(), place.replace("#", "")
    if name.isdecimal() or name in ("P", "PRIMARY"):
        term = Term(spelling, index=int(name) if name.isdecimal() else 0)
    else:
        kind, version = _TYPES.get((match[4] or "").upper()), int(match[3] or 0) or None
        term = _Named(spelling, name=name, version=version, wanted=kind)
    cell = re.fullmatch(r"(?s)([^(]+?)\s*\(\s*(\S.*?)\s*\)", rest)
    if semicolon and cell is None:
        raise UsageError(f"[{group}]: expected a column and its row after ';', as in IMAGES(3)")
    return term, bool(match[2] or match[5]), (cell[1], cell[2]) if cell else None
