"""The keywords of one table in a series, and the way back to those of the whole.

What a segment cannot say truly of itself is kept under `HIERARCH WHOLE`, for `concat`.
"""

from __future__ import annotations

from dataclasses import dataclass

from fitsstream.core.card import Card
from fitsstream.core.errors import CardError
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard, integer
from fitsstream.keywords.rules import Change, Edit, Rule
from fitsstream.keywords.time_cuts import TimeCut
from fitsstream.keywords.times import time_keywords

MORE = "SEGMORE"
_WHOLE = "WHOLE "
_NAMING = ("EXTVER", "SEGMENT")


@dataclass(frozen=True)
class Segmented(Change):
    title = "A table is cut into a series"
    made_by = "`segment`"
    subject = "time"

    place: int
    has_next: bool
    """Whether another is known to follow."""
    whole: Header


@dataclass(frozen=True)
class Reunited(Change):
    title = "A series becomes one table again"
    made_by = "`concat`"
    subject = "time"

    is_whole: bool
    """False if segments were seen to be missing."""


def is_segment(header: Header) -> bool:
    return integer(header, "SEGMENT") == integer(header, "EXTVER") is not None


def own_version(header: Header) -> int | None:
    """EXTVER; for a segment, that of the table that it was cut from."""
    return integer(header, f"{_WHOLE}EXTVER" if is_segment(header) else "EXTVER")


def of_each_segment(header: Header) -> set[str]:
    """The only keywords that the rules read or write as a table is cut into a series."""
    return {*time_keywords(header), *_NAMING, MORE, *_kept_times(header)}


def _kept_times(header: Header) -> list[str]:
    kept = [key for key in header if key.startswith(_WHOLE)] if is_segment(header) else []
    return [key for key in kept if key.removeprefix(_WHOLE) not in _NAMING]


def _renamed(card: Card, keyword: str) -> Card | None:
    try:
        return Card(keyword, card.value, card.comment if card.comment.isascii() else "")
    except CardError:
        return None


def _number(edit: Edit, change: Segmented) -> None:
    header, whole = edit.header, change.whole
    discard(header, "SEGMENT", MORE, *_kept_times(whole))
    keywords = [key for key in time_keywords(whole) if header.get(key) != whole[key]]
    for key in keywords + [key for key in _NAMING if key in whole and not is_segment(whole)]:
        if (card := _renamed(whole.card(key), _WHOLE + key)) is not None:
            header.append(card)
    header.set("SEGMENT", change.place, "place in a series of tables")
    if change.has_next:
        header.set(MORE, True, "the series goes on")
    header["EXTVER"] = change.place


def _restore(edit: Edit, change: Reunited) -> None:
    header, before = edit.header, edit.before
    if not is_segment(before):
        return
    if not change.is_whole:
        edit.give_up("segments are missing", *_kept_times(before))
    discard(header, MORE, *(key for key in _NAMING if _WHOLE + key not in header))
    for kept in [card for card in header.cards if card.keyword.startswith(_WHOLE)]:
        del header[kept.keyword]
        if (card := _renamed(kept, kept.keyword.removeprefix(_WHOLE))) is not None:
            header.set(card.keyword, card.value, None if card.keyword in header else card.comment)


def _cut_again(edit: Edit, change: TimeCut) -> None:
    edit.give_up("the whole table is not here to be cut", *_kept_times(edit.before))


RULES = (
    Rule(
        "Series",
        Segmented,
        "SEGMENT, SEGMORE, EXTVER",
        "SEGMENT and EXTVER count the tables from 1, and SEGMORE marks one that is known not to be "
        "the last. The table's own EXTVER, and the times and exposures that were changed or "
        "removed, are kept as WHOLE EXTVER, WHOLE ONTIME and so on.",
        _number,
    ),
    Rule(
        "Series",
        Reunited,
        "SEGMENT, SEGMORE, WHOLE EXTVER, WHOLE ONTIME and so on",
        "The table gets its own keywords back. If segments are missing, it gets only its EXTVER.",
        _restore,
    ),
    Rule(
        "Series",
        TimeCut,
        "WHOLE TSTART, WHOLE ONTIME and so on",
        "Are removed from a segment whose time is cut further.",
        _cut_again,
    ),
)
