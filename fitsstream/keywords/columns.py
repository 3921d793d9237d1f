"""What becomes of keywords when columns move, go or come."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from fitsstream.core.card import Card
from fitsstream.core.card import renamed as under_keyword
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import declare_long_strings, text
from fitsstream.core.tform import MAX_COLUMNS
from fitsstream.keywords.indexed import Index, indexed_keywords
from fitsstream.keywords.rules import Change, Edit, Rule
from fitsstream.keywords.structure import is_structural

_OF_THE_STORAGE = r"T(?:FORM|BCOL|NULL|SCAL|ZERO|DISP|DIM)\d+"
_OF_THE_RANGE = r"T[A-Z]M(?:IN|AX)\d+"


@dataclass(frozen=True)
class ColumnsChanged(Change):
    title = "Columns move, go or come"
    made_by = "`columns`, `compute`, `map_batches` and stages of your own"
    subject = "columns"

    sources: Sequence[int | None]
    """For each new column, the number of the old one that it is, or None for a fresh one."""
    names: Mapping[int, str] = field(default_factory=dict)
    """By their new numbers, the names of columns that are fresh or may be renamed."""
    replaced: Collection[int] = ()
    """The new numbers of those that have other values."""
    in_place: bool = False
    """Whether those values are stored as the old ones were, and checked against their limits."""


@dataclass(frozen=True)
class ColumnsStoredAnew(Change):
    title = "Columns keep their values in another format"
    made_by = "`to-bintable`, `to-ascii`, and `concat` where it widens a column"
    subject = "columns"

    numbers: Collection[int]


@dataclass(frozen=True)
class CellsSpread(Change):
    title = "Each element of a cell becomes a column"
    made_by = "`to-ascii`"
    subject = "columns"

    numbers: Collection[int]


def _renumbered(card: Card, index: Index, numbers: dict[str, int]) -> Card | None:
    keyword = index.keyword_for(numbers)
    if keyword == card.keyword:
        return card
    if len(keyword) > 8 and not index.is_inferred:
        raise StageError(f"{card.keyword} would become {keyword}, which is too long for a keyword")
    if len(keyword) > 8 or card.to_bytes().startswith(b"HIERARCH"):
        return None
    return under_keyword(card, keyword)


def _follow(edit: Edit, change: ColumnsChanged) -> None:
    """If the order is unchanged, each card keeps its place; otherwise they follow TFIELDS."""
    if len(sources := change.sources) > MAX_COLUMNS:
        raise StageError(f"a table can have {MAX_COLUMNS} columns, not {len(sources)}")
    places: dict[int, list[int]] = {}
    for new, old in enumerate(sources, 1):
        if old is not None:
            places.setdefault(old, []).append(new)
    in_order = [old for old in sources if old is not None] == sorted(places)
    indexed = indexed_keywords(edit.header)
    staying: list[Card] = []
    moving: list[tuple[int, Card]] = []
    for card in edit.header.cards:
        if (index := indexed.get(card.keyword)) is None:
            staying.append(card)
        elif not all(old in places for old in index.columns.values()):
            if index.is_inferred:  # the user may not have expected these to go
                edit.removed.setdefault("of a column that is gone", []).append(card.keyword)
        else:
            numbers = {group: places[old][0] for group, old in index.columns.items()}
            for new in places[index.column]:
                if (moved := _renumbered(card, index, numbers | {"n": new})) is None:
                    edit.removed.setdefault("no room for its new number", []).append(card.keyword)
                elif in_order:
                    staying.append(moved)
                else:
                    moving.append((new, moved))
    moving.sort(key=lambda pair: pair[0])
    at = next((n + 1 for n, card in enumerate(staying) if card.keyword == "TFIELDS"), 7)
    edit.header = header = Header([*staying[:at], *(card for _, card in moving), *staying[at:]])
    header.set("TFIELDS", len(sources), after="GCOUNT" if "GCOUNT" in header else "NAXIS2")


def _of_columns(header: Header, pattern: str, numbers: Collection[int]) -> list[str]:
    if not numbers:
        return []
    indexed = indexed_keywords(header).items()
    return [key for key, index in indexed if index.column in numbers and re.fullmatch(pattern, key)]


def _forget(header: Header, pattern: str, numbers: Collection[int]) -> None:
    unwanted = set(_of_columns(header, pattern, numbers))
    header.remove(lambda card: card.keyword in unwanted)


def _new_values(edit: Edit, change: ColumnsChanged) -> None:
    if not change.in_place:
        _forget(edit.header, _OF_THE_STORAGE, change.replaced)
    pattern = "(?!TL)" * change.in_place + _OF_THE_RANGE
    ranges = _of_columns(edit.header, pattern, change.replaced)
    edit.give_up("the column has new values", *ranges)


def _new_storage(edit: Edit, change: ColumnsStoredAnew) -> None:
    _forget(edit.header, r"T(?:BCOL|NULL|SCAL|ZERO)\d+", change.numbers)


def _no_axes(edit: Edit, change: CellsSpread) -> None:
    _forget(edit.header, r"TDIM\d+", change.numbers)
    of_axes = _of_columns(edit.header, r"\d.*|WC(?:AX|S[NTX]?)\d.*", change.numbers)
    edit.give_up("the cell that had these axes is now several columns", *of_axes)


def _fates(edit: Edit, change: ColumnsChanged) -> tuple[dict[str, str], set[str]]:
    """By their old names: what the columns that stay are called, and which have new values."""
    names: dict[str, str] = {}
    replaced = set()
    for new, source in enumerate(change.sources, 1):
        old = text(edit.before, f"TTYPE{source}") if source else f"\0{new}"  # none has that name
        name = change.names.get(new, old)
        if old not in names or name == old:  # of copies, the one that kept its name
            names[old] = name
        if new in change.replaced and names[old] == name:
            replaced.add(old)
    return names, replaced


def _lists_of_names(edit: Edit, change: ColumnsChanged) -> None:
    keywords = [key for key in edit.header if re.fullmatch(r"MFORM\d+|DSTYP\d+|TSORTKEY", key)]
    if not keywords:
        return
    stay, replaced = _fates(edit, change)
    fates: dict[str, str | None] = {
        text(edit.before, key).upper(): None for key in edit.before if key.startswith("TTYPE")
    }
    fates |= {old.upper(): new for old, new in stay.items()}
    for key in keywords:
        listed, kept = [each.strip() for each in text(edit.header, key).split(",")], []
        for item in listed:
            sign, old = "-" * item.startswith("-"), item.removeprefix("-")
            new = fates.get(old.upper(), old)
            if new is None or (key == "TSORTKEY" and old.upper() in map(str.upper, replaced)):
                break
            kept.append(item if new.upper() == old.upper() else sign + new)
        if len(kept) < len(listed) and not (kept and key == "TSORTKEY"):
            if not key.startswith("DSTYP"):  # a filter was applied, even if its column goes
                group = (key.replace("MFORM", root) for root in ("MTYPE", "MFORM", "METYP"))
                edit.give_up("a column that it names is gone or changed", *group)
        elif kept != listed:
            edit.header[key] = ",".join(kept)
            declare_long_strings(edit.header)


def _serialized(edit: Edit, change: ColumnsChanged) -> None:
    if b"--BEGIN-ASTROPY-SERIALIZED" in edit.before.to_bytes():
        from fitsstream.keywords.serialized import follow_columns

        follow_columns(edit, *_fates(edit, change))


RULES = (
    Rule(
        "Columns",
        ColumnsChanged,
        "TTYPEn, TUNITn, TLMINn, TCRVLn, iCRVLn and all others that carry a column's number",
        "Take their column's new number, and go when it goes. A keyword that no convention lists "
        "is taken for a column's if it starts with T, is no plain word such as TEMPn, and is never "
        "numbered beyond TFIELDS; or if its comment names that column by number.",
        _follow,
    ),
    Rule(
        "Columns",
        ColumnsChanged,
        "TFORMn, TNULLn, TSCALn, TZEROn, TDIMn, TDISPn; TLMINn, TLMAXn and other ranges",
        "A column with new values is described anew, and its ranges are removed. Its unit and its "
        "coordinates stay. `[col]` keeps its storage, TLMINn and TLMAXn too, and warns of a value "
        "beyond them.",
        _new_values,
    ),
    Rule(
        "Columns",
        ColumnsChanged,
        "MTYPEn, MFORMn, TSORTKEY, DSTYPn",
        "Follow a column to its new name. A group that loses a column is removed, and TSORTKEY "
        "ends before the first column that is gone or has new values.",
        _lists_of_names,
    ),
    Rule(
        "Columns",
        ColumnsChanged,
        "astropy's serialized columns, in COMMENT cards",
        "Follow each column to its new name, and go when it goes. A SkyCoord or the like that "
        "loses a part, or has one renamed or replaced, becomes plain columns.",
        _serialized,
    ),
    Rule(
        "Columns",
        ColumnsStoredAnew,
        "TBCOLn, TNULLn, TSCALn, TZEROn",
        "Are written anew for the new format. Units, ranges and coordinates stay.",
        _new_storage,
    ),
    Rule(
        "Columns",
        CellsSpread,
        "TDIMn, iCRVLn and the other coordinates of a cell's axes",
        "Are removed. Each new column gets the cell's other keywords, such as its unit.",
        _no_axes,
    ),
)


def rearranged(header: Header, sources: Sequence[int | None]) -> Header:
    """The header for new columns, for a caller with nobody to warn: see `ColumnsChanged`."""
    edit, change = Edit(header), ColumnsChanged(sources)
    for rule in RULES:
        if rule.change is ColumnsChanged:
            rule.apply(edit, change)
    return edit.header


def only_columns(header: Header) -> Header:
    """A table's header with nothing but its structure and the keywords of its columns."""
    indexed = indexed_keywords(header)
    return Header(c for c in header.cards if is_structural(c.keyword) or c.keyword in indexed)


def forget_values(header: Header, numbers: Sequence[int]) -> None:
    """Remove what describes the old values of these columns; names, units and WCS stay."""
    _forget(header, f"{_OF_THE_STORAGE}|{_OF_THE_RANGE}", set(numbers))
