"""A header: cards in order, looked up by keyword.

A header that was read stays one bytes object until someone lists or edits its cards. A look-up
in it searches only the keyword columns and parses only the card it finds, and `to_bytes` gives
back the very bytes, odd fill included.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from fitsstream.core.card import (
    CARD,
    COMMENTARY,
    COMMENTARY_WIDTH,
    Card,
    normal_keyword,
    read_card,
    record_of,
)
from fitsstream.core.conversions import convert

RECORD = 2880

# Matches up to the END card. Some writers follow END with NULs instead of blanks.
BEFORE_END = re.compile(rb"(?:(?!END[ \0]{5}).{80})*+", re.DOTALL)

_FLUSH_LEFT = rb"(?s)(?:[^ ].{7}| {8})*+"  # keyword columns, of which none is indented
_SEARCHED_BYTES = 10 * RECORD  # a longer header gets an index, or many look-ups would be quadratic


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

    __slots__ = ("_cards", "_end", "_index", "_last", "_names", "_raw")

    def __init__(
        self, cards: Iterable[Card | tuple[Any, ...]] | Mapping[str, Any] | Header = ()
    ) -> None:
        self._raw: bytes | None = None  # None once edited, until `to_bytes`
        self._end = 0
        self._names: bytes | None = None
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
            for card in cards:
                self.append(card if isinstance(card, Card) else Card(*card))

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
            body = b"".join([card.to_bytes() for card in self._list()])
            self._raw, self._end = (body + b"END").ljust(_size(len(body))), len(body)
        return self._raw

    def to_astropy(self) -> Any:
        """The same cards as an `astropy.io.fits.Header`. Needs the `astropy` extra."""
        return convert("astropy", self)

    def copy(self) -> Header:
        twin = framed_header(self.to_bytes(), self._end)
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
            return [card.value for card in self._list() if card.keyword == name] or default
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
        return [card.keyword for card in self._list()]

    def items(self) -> list[tuple[str, Any]]:
        return [(card.keyword, card.value) for card in self._list()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self._list())

    def set(
        self, keyword: str, value: object, comment: str | None = None, *, after: str | None = None
    ) -> None:
        """Give a keyword this value, keeping its place, and its comment unless one is given.

        A new card goes at the end, or behind the card `after`. Every copy of a repeated keyword
        gets the value. COMMENT and HISTORY always add cards, as many as the text needs.
        """
        name = normal_keyword(keyword)
        if name not in COMMENTARY and (copies := self._copies(name, value)):
            cards = self._edit()
            for at in copies:
                kept = _ascii_only(cards[at].comment) if comment is None else comment
                cards[at] = Card(keyword, value, kept)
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
        if not self.remove(lambda card: card.keyword == name):
            raise KeyError(keyword)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Header) and self.to_bytes() == other.to_bytes()

    def __str__(self) -> str:
        return "\n".join([*map(str, self._list()), "END"])

    def __repr__(self) -> str:
        return f"<Header of {len(self)} cards>"

    def _repr_html_(self) -> Any:
        return convert("html", self)

    def _list(self) -> list[Card]:
        if self._cards is None:
            raw, self._cards, at = self.to_bytes(), [], 0
            while at < self._end:
                self._cards.append(card := read_card(raw, at))
                at += len(card.to_bytes())
        return self._cards

    def _edit(self) -> list[Card]:
        cards = self._list()
        self._raw = self._names = None
        return cards

    def _positions(self) -> dict[str, int]:
        if self._index is None:
            cards = self._list()
            self._index = {cards[at].keyword: at for at in reversed(range(len(cards)))}
        return self._index

    def _copies(self, name: str, value: object) -> list[int]:
        """The positions of the cards that a new value replaces."""
        if (first := self._positions().get(name)) is None:
            return []
        if name == "CHECKSUM":  # it balances the sum of all other cards, its copies among them
            return [first]
        cards = self._list()
        if self._last is None:
            self._last = {card.keyword: at for at, card in enumerate(cards)}
        found = [at for at in range(first, self._last[name] + 1) if cards[at].keyword == name]
        if len(found) > 1 and (record := record_of(Card(name, value))):
            fields = {at: old[0] for at in found if (old := record_of(cards[at]))}
            if len(set(fields.values())) > 1:  # each field is a keyword of its own
                return [at for at, field in fields.items() if field == record[0]]
        return found

    def _find(self, name: str) -> Card | None:
        if self._cards is None and self._end <= _SEARCHED_BYTES and name != "CONTINUE":
            raw = self.to_bytes()
            if self._names is None:
                # Ten 8-byte words make a card, and the first is its keyword.
                words = memoryview(raw).cast("Q")[: self._end // 8 : 10]
                names = words.tobytes().upper().replace(b"\0", b" ")
                indented = b" " in names[::8] and not re.fullmatch(_FLUSH_LEFT, names)
                self._names = b"" if indented or b"=" in names else names
            if self._names and len(name) <= 8 and name.isascii():
                word = name.encode().ljust(8)
                at = self._names.find(word)
                while at > 0 and at % 8:
                    at = self._names.find(word, at + 1)
                if self._names.find(b"HIERARCH", 0, at + 8 if at >= 0 else None) < 0:
                    return read_card(raw, at * 10) if at >= 0 else None
        position = self._positions().get(name)
        return None if position is None else self._list()[position]


def framed_header(raw: bytes, end: int) -> Header:
    """A header over whole records whose END card is known to start at `end`."""
    header = Header.__new__(Header)
    header._raw, header._end = raw, end
    header._names = header._cards = header._index = header._last = None
    return header


def _size(card_bytes: int) -> int:
    return card_bytes + CARD + padding(card_bytes + CARD)


def _ascii_only(comment: str) -> str:
    return re.sub("[^ -~]", "?", comment)


def _commentary_lines(value: object) -> list[str]:
    import textwrap

    texts = value if isinstance(value, list) else ["" if value is None else value]
    lines = []
    for text in texts:
        for line in str(text).splitlines() or [""]:
            short = len(line) <= COMMENTARY_WIDTH
            lines += [line] if short else textwrap.wrap(line, COMMENTARY_WIDTH)
    return lines
