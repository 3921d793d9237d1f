"""A header: cards in order, looked up by keyword.

A header that was read stays one bytes object until someone lists its cards. A look-up in it goes
by its outline and parses only the card it finds, a simple edit is made in the bytes, and until
then `to_bytes` gives back the very bytes, odd fill included.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any

from fitsstream.core.card import (
    CARD,
    COMMENTARY,
    COMMENTARY_WIDTH,
    Card,
    normal_keyword,
    read_card,
    read_cards,
    record_of,
)
from fitsstream.core.conversions import convert
from fitsstream.core.outline import Outline, outline

RECORD = 2880

# Matches up to the END card. Some writers follow END with NULs instead of blanks.
BEFORE_END = re.compile(rb"(?:(?!END[ \0]{5}).{80})*+", re.DOTALL)

_SPLICES = 12  # each copies the header, so for more edits than these its cards are listed
_KEYWORD, _BYTES = attrgetter("_keyword"), attrgetter("_raw")


def padding(size: int) -> int:
    """The bytes of fill that round `size` up to whole records."""
    return -size % RECORD


def find_end(raw: bytes | memoryview, start: int = 0) -> int:
    """The offset of the END card, or of the first incomplete card where there is none."""
    match = BEFORE_END.match(raw, start)
    assert match is not None
    return match.end()


class Header:
    """Cards in order, duplicates and all; look-ups ignore letter case and HIERARCH.

    `header[keyword]` is the value of the first such card, or a list of lines for COMMENT, HISTORY
    and the blank keyword. Build one from cards, `(keyword, value[, comment])` tuples, a mapping or
    astropy's Header.
    """

    __slots__ = ("_cards", "_end", "_index", "_last", "_outline", "_raw", "_splices")

    def __init__(
        self, cards: Iterable[Card | tuple[Any, ...]] | Mapping[str, Any] | Header = ()
    ) -> None:
        self._raw: bytes | None = None  # None once edited, until `to_bytes`
        self._end = self._splices = 0
        self._outline: Outline | None = None
        self._cards: list[Card] | None = []
        self._index: dict[str, int] | None = None
        self._last: dict[str, int] | None = None  # as `_index`, but of each keyword's last card
        if hasattr(cards, "tostring"):  # astropy's, which as a mapping would lose its comments
            cards = Header.from_bytes(cards.tostring().encode("latin-1"))
        if isinstance(cards, Header):
            cards = cards.cards
        if isinstance(cards, Mapping):
            for keyword, value in cards.items():
                self[keyword] = value
        else:
            self._cards = [card if isinstance(card, Card) else Card(*card) for card in cards]

    @classmethod
    def from_bytes(cls, raw: bytes) -> Header:
        """Read 80-byte cards up to END, which is added where it is missing."""
        raw = bytes(raw)
        raw += b" " * (-len(raw) % CARD)
        end = find_end(raw)
        if end == len(raw):
            raw += b"END".ljust(CARD)
        return framed_header(raw[: end + CARD + padding(end + CARD)].ljust(_size(end)), end)

    def to_bytes(self) -> bytes:
        """The header as whole records, with END and fill."""
        if self._raw is None:
            return self._frame(b"".join(map(_BYTES, self._list())))
        return self._raw

    def to_astropy(self) -> Any:
        """The same cards as an `astropy.io.fits.Header`. Needs the `astropy` extra."""
        return convert("astropy", self)

    def copy(self) -> Header:
        twin = framed_header(self.to_bytes(), self._end)
        twin._outline = self._outline
        if self._cards is not None:
            twin._cards = self._cards.copy()
        return twin

    @property
    def cards(self) -> tuple[Card, ...]:
        """Every card but END."""
        return tuple(self._list())

    def card(self, keyword: str) -> Card:
        """The first card with this keyword, for its comment, unit, date or bytes."""
        card = self._find(normal_keyword(keyword))
        if card is None:
            raise KeyError(keyword)
        return card

    def get(self, keyword: str, default: Any = None) -> Any:
        name = normal_keyword(keyword)
        if name in COMMENTARY:
            cards = self._list() if name in self else ()
            return [card.value for card in cards if card.keyword == name] or default
        card = self._find(name)
        return default if card is None else card.value

    def __getitem__(self, keyword: str) -> Any:
        value = self.get(keyword, self)
        if value is self:
            raise KeyError(keyword)
        return value

    def __contains__(self, keyword: object) -> bool:
        return isinstance(keyword, str) and self._find(normal_keyword(keyword)) is not None

    def keys(self) -> list[str]:
        """The keyword of each card, so a repeated keyword is repeated."""
        if self._cards is None and "CONTINUE" not in outline_of(self).first:
            return outline_of(self).keywords.copy()
        return list(map(_KEYWORD, self._list()))

    def items(self) -> list[tuple[str, Any]]:
        return [(card.keyword, card.value) for card in self._list()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._list())

    def __bool__(self) -> bool:
        return bool(self._end if self._cards is None else self._cards)

    def set(
        self, keyword: str, value: object, comment: str | None = None, *, after: str | None = None
    ) -> None:
        """Give a keyword this value, keeping its place, and its comment unless one is given.

        A new card goes at the end, or behind the card `after`. Every copy of a repeated keyword
        gets the value. COMMENT and HISTORY always add cards, as many as the text needs.
        """
        name = normal_keyword(keyword)
        if name not in COMMENTARY and (old := self._find(name)) is not None:
            if (start := self._only_record(name)) is not None:
                self._splice(start, start + CARD, _revalued(old, keyword, value, comment))
                return
            if copies := self._copies(name, value):
                cards = self._edit()
                for at in copies:
                    cards[at] = _revalued(cards[at], keyword, value, comment)
                return
        values = _commentary_lines(value) if name in COMMENTARY else [value]
        new = [Card(keyword, each, comment or "") for each in values]
        behind = None if after is None else self._positions()[normal_keyword(after)]
        for number, card in enumerate(new, 1):
            if behind is None:
                self.append(card)
            else:
                self.insert(behind + number, card)

    def __setitem__(self, keyword: str, value: object) -> None:
        if isinstance(value, tuple):
            self.set(keyword, *value)
        else:
            self.set(keyword, value)

    def append(self, card: Card) -> None:
        """Add a card at the end, even if its keyword is there already."""
        if self._may_splice() and len(card.to_bytes()) == CARD and card.keyword != "CONTINUE":
            self._splice(self._end, self._end, card)
            return
        cards = self._edit()
        if self._index is not None:
            self._index.setdefault(card.keyword, len(cards))
        if self._last is not None:
            self._last[card.keyword] = len(cards)
        cards.append(card)

    def insert(self, position: int, card: Card) -> None:
        self._edit().insert(position, card)
        self._index = self._last = None

    def remove(self, unwanted: Callable[[Card], object]) -> int:
        """Remove the cards for which `unwanted` is true, and count them."""
        kept = [card for card in self._list() if not unwanted(card)]
        count = len(self._list()) - len(kept)
        if count:
            self._edit()[:] = kept
            self._index = self._last = None
        return count

    def __delitem__(self, keyword: str) -> None:
        """Remove every card with this keyword."""
        name = normal_keyword(keyword)
        if self._find(name) is None:
            raise KeyError(keyword)
        if (start := self._only_record(name)) is not None:
            self._splice(start, start + CARD, None)
        else:
            self.remove(lambda card: card.keyword == name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Header) and self.to_bytes() == other.to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        return framed_header, (self.to_bytes(), self._end)

    def __str__(self) -> str:
        return "\n".join([*map(str, self._list()), "END"])

    def __repr__(self) -> str:
        return f"<Header of {len(self)} cards>"

    def _repr_html_(self) -> Any:
        return convert("html", self)

    def _list(self) -> list[Card]:
        if self._cards is None:
            self._cards = read_cards(self.to_bytes(), self._end)
        return self._cards

    def _edit(self) -> list[Card]:
        cards = self._list()
        self._raw = self._outline = None
        return cards

    def _may_splice(self) -> bool:
        return self._cards is None and self._splices < _SPLICES

    def _only_record(self, name: str) -> int | None:
        """The offset of the one record that has this keyword, if it can be replaced in place."""
        if name == "CONTINUE" or not self._may_splice():
            return None
        known = outline_of(self)
        at = known.first[name]
        later = known.keywords[at + 1 :]
        is_repeated = len(known.first) < len(known.keywords) and name in later
        return None if is_repeated or later[:1] == ["CONTINUE"] else at * CARD

    def _splice(self, start: int, stop: int, card: Card | None) -> None:
        raw, new = self.to_bytes(), card.to_bytes() if card else b""
        self._frame(b"".join((raw[:start], new, raw[stop : self._end])))
        self._splices += 1
        if len(new) != stop - start or new[8:10] != b"= " or not raw.startswith(new[:10], start):
            self._outline = None

    def _frame(self, body: bytes) -> bytes:
        self._raw, self._end = (body + b"END").ljust(_size(len(body))), len(body)
        return self._raw

    def _positions(self) -> dict[str, int]:
        if self._index is None:
            keywords = list(map(_KEYWORD, reversed(self._list())))
            self._index = dict(zip(keywords, reversed(range(len(keywords))), strict=True))
        return self._index

    def _copies(self, name: str, value: object) -> list[int]:
        """The positions of the cards that a new value replaces."""
        first = self._positions()[name]
        if name == "CHECKSUM":  # it balances the sum of all other cards, its copies among them
            return [first]
        cards = self._list()
        if self._last is None:
            self._last = dict(zip(map(_KEYWORD, cards), range(len(cards)), strict=True))
        found = [at for at in range(first, self._last[name] + 1) if cards[at].keyword == name]
        if len(found) > 1 and (record := record_of(Card(name, value))):
            fields = {at: old[0] for at in found if (old := record_of(cards[at]))}
            if len(set(fields.values())) > 1:  # each field is a keyword of its own
                return [at for at, field in fields.items() if field == record[0]]
        return found

    def _find(self, name: str) -> Card | None:
        if self._cards is None and name != "CONTINUE":
            at = (self._outline or outline_of(self)).first.get(name)
            return None if at is None else read_card(self.to_bytes(), at * CARD)
        position = self._positions().get(name)
        return None if position is None else self._list()[position]


def framed_header(raw: bytes, end: int) -> Header:
    """A header over whole records whose END card is known to start at `end`."""
    header = Header.__new__(Header)
    header._raw, header._end, header._splices = raw, end, 0
    header._outline = header._cards = header._index = header._last = None
    return header


def outline_of(header: Header) -> Outline:
    if header._outline is None:
        header._outline = outline(header.to_bytes(), header._end)
    return header._outline


def put(header: Header, card: Card) -> None:
    """Put a ready card in place of the first with its keyword, or else at the end."""
    if header._find(card.keyword) is None:
        header.append(card)
    elif (start := header._only_record(card.keyword)) is not None:
        header._splice(start, start + CARD, card)
    else:
        header._edit()[header._positions()[card.keyword]] = card


def picked_cards(header: Header, picks: Callable[[str], object]) -> list[Card]:
    """The cards whose keywords a function picks: one that lasts, and passes over CONTINUE."""
    if header._cards is not None:
        return [card for card in header._cards if picks(card.keyword)]
    return [read_card(header.to_bytes(), at * CARD) for at in outline_of(header).where(picks)]


def _size(card_bytes: int) -> int:
    return card_bytes + CARD + padding(card_bytes + CARD)


def _revalued(old: Card, keyword: str, value: object, comment: str | None) -> Card:
    return Card(keyword, value, re.sub("[^ -~]", "?", old.comment) if comment is None else comment)


def _commentary_lines(value: object) -> list[str]:
    import textwrap

    texts = value if isinstance(value, list) else ["" if value is None else value]
    lines = []
    for text in texts:
        for line in str(text).splitlines() or [""]:
            short = len(line) <= COMMENTARY_WIDTH
            lines += [line] if short else textwrap.wrap(line, COMMENTARY_WIDTH)
    return lines
