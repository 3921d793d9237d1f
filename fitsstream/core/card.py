"""One keyword with its value and comment (FITS 3.0 section 4.1).

A card is its bytes: 80 of them, or a multiple where CONTINUE records carry on a long string
(FITS 4.0 section 4.2.1.2). The value is parsed when first asked for.
"""

from __future__ import annotations

import re
from datetime import datetime
from functools import lru_cache
from typing import Any

from fitsstream.core.errors import CardError, FormatError
from fitsstream.core.values import (
    FIXED_WIDTH,
    Field,
    Value,
    format_scalar,
    parse_date,
    parse_field,
    plain_value,
    split_date,
)

CARD = 80
COMMENTARY = frozenset({"COMMENT", "HISTORY", ""})
COMMENTARY_WIDTH = 72

_RECORD = re.compile(rb".{80}", re.DOTALL)
_PLAIN_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")
# An equals sign before column 9, after which astropy too reads a value.
_EARLY_EQUALS = rb" *(?!(?:END|COMMENT|HISTORY) *=)([\w-]+) *=(?= )"
_RECORD_VALUE = r" *([A-Za-z_]\w*(?:\.\w+)*) *: *([+-]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?)"

# FITS 4.0 section 4.2.1.2 lets no mandatory or reserved keyword go on in CONTINUE. Of those that
# hold text, these are only ever read by people, so a Card can still hold them at length.
_DESCRIPTIVE = "ORIGIN|TELESCOP|INSTRUME|OBSERVER|OBJECT|AUTHOR|REFERENC"
_INTERPRETED = (
    r"[XZ]TENSION|EXTNAME|BUNIT|[CZ]HECKSUM|Z?DATASUM|DATE(?:-OBS|-BEG|-AVG|-END|REF)?"
    r"|TIMESYS|TIMEUNIT|TREFPOS|TREFDIR|PLEPHEM|OBSORBIT|ZCMPTYPE|ZMASKCMP|ZQUANTIZ|FZALGOR"
    r"|(?:[PT]TYPE|[TZ]FORM|T(?:UNIT|DISP|DIM|NULL|RPOS|RDIR)|DOBS|DAVG|ZNAME|ZCTYP|FZALG)\d+"
    r"|RADECSYS|(?:WCSNAME|RADESYS|SPECSYS|SSYSOBS|SSYSSRC|(?:P|TP?|[1-9]P?)S\d+_\d+)[A-Z]?"
    r"|(?:CTYPE|CUNIT|CNAME|[T1-9]C(?:TYP?|UNI?|NA)|WCSN|TWCS|RADE|SPEC|SOBS|SSRC)\d+[A-Z]?"
)


def normal_keyword(keyword: str) -> str:
    """The form in which keywords are compared: upper case, single blanks, no HIERARCH."""
    keyword = keyword.upper()
    return " ".join(keyword.split()).removeprefix("HIERARCH ") if " " in keyword else keyword


def require_ascii(text: str, what: str) -> None:
    """Refuse text with anything but the printable ASCII of section 3.2."""
    if text.isascii() and text.isprintable():
        return
    import unicodedata

    bad = next(character for character in text if not " " <= character <= "~")
    name = f"U+{ord(bad):04X} {unicodedata.name(bad, '')}".strip()
    raise CardError(f"{what} contains {bad!r} ({name}); FITS allows printable ASCII only")


def is_wrongly_continued(card: Card) -> bool:
    """Whether a keyword of the standard's goes on in CONTINUE records."""
    raw = card.to_bytes()
    if len(raw) <= CARD or raw.startswith(b"HIERARCH"):
        return False
    return re.fullmatch(f"{_DESCRIPTIVE}|{_INTERPRETED}", card.keyword) is not None


def too_long(keyword: str, value: str) -> CardError:
    needed = len(value.rstrip(" ").replace("'", "''"))
    return CardError(
        f"{keyword} can have 68 characters, and {value!r} takes {needed}: "
        "the standard lets no reserved keyword go on in CONTINUE cards"
    )


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return text.replace("\0", " ")


@lru_cache(2048)
def _long_keyword(words: bytes) -> str:
    return normal_keyword(_decode(words).strip())


class Card:
    """An immutable header card.

    `Card("EXPTIME", 30.0, "[s] exposure")` is written in standard form. A keyword that does not
    fit eight columns becomes HIERARCH, a long string goes on in CONTINUE records, and a comment
    with no room is cut short. A reserved keyword such as EXTNAME takes no long string. The value
    of COMMENT, HISTORY and the blank keyword is their text.
    """

    __slots__ = ("_field", "_keyword", "_raw", "_start")

    def __init__(self, keyword: str, value: object = None, comment: str = "") -> None:
        self._load(_compose(keyword, plain_value(value), comment).encode())

    @classmethod
    def from_bytes(cls, raw: bytes) -> Card:
        """Keep these bytes as they are, whatever they hold; fewer than 80 are padded."""
        card = cls.__new__(cls)
        card._load(raw.ljust(CARD))
        return card

    def _load(self, raw: bytes) -> None:
        self._raw = raw
        self._field: Field | None = None
        name = raw[:8].decode("latin-1").rstrip(" \0").upper()
        self._start = 0  # where the value field starts; 0 for a card that has none
        if name == "HIERARCH" and (equals := raw.find(b"=", 9, CARD)) > 0:
            name, self._start = _long_keyword(raw[8:equals]), equals + 1
        elif raw[8] == ord("=") and name.lstrip(" ") not in COMMENTARY:
            self._start, name = 10 if raw[9] == ord(" ") else 9, name.lstrip(" ")
        elif "=" in name and (early := re.match(_EARLY_EQUALS, raw, re.IGNORECASE)):
            name, self._start = early[1].decode().upper(), early.end()
        self._keyword = name

    def _parsed(self) -> Field:
        if self._field is None:
            if not self._start:
                self._field = Field(_decode(self._raw[8:CARD]).rstrip(), "")
            else:
                self._field = parse_field(_decode(self._raw[self._start : CARD]))
                if len(self._raw) > CARD:
                    self._field = _join_continued(self._field, self._raw)
        return self._field

    @property
    def keyword(self) -> str:
        """The keyword in upper case, without HIERARCH."""
        return self._keyword

    @property
    def value(self) -> Any:
        """A bool, int, float, complex or str; None where the value is undefined."""
        return self._parsed().value

    @property
    def comment(self) -> str:
        return self._parsed().comment

    @property
    def is_commentary(self) -> bool:
        """Whether the card has free text in place of a value (section 4.1.2.2)."""
        return not self._start

    @property
    def unit(self) -> str | None:
        """The unit in square brackets at the start of the comment (section 4.3.2)."""
        match = re.match(r"\[([^\]]*)\]", self.comment)
        return match[1].strip() if match else None

    @property
    def date(self) -> datetime:
        """The value as a date, in either form of section 4.4.2.1."""
        moment = parse_date(self.value) if isinstance(self.value, str) else None
        if moment is None and split_date(str(self.value)):
            raise FormatError(f"{self.keyword} is {self.value!r}, beyond the years of a datetime")
        if moment is None:
            raise FormatError(
                f"{self.keyword} is {self.value!r}, expected YYYY-MM-DD[Thh:mm:ss] or DD/MM/YY"
            )
        return moment

    def to_bytes(self) -> bytes:
        return self._raw

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Card) and self._raw == other._raw

    def __hash__(self) -> int:
        return hash(self._raw)

    def __repr__(self) -> str:
        return f"Card({self.keyword!r}, {self.value!r}, {self.comment!r})"

    def __str__(self) -> str:
        return "\n".join(card_lines(self))


def card_lines(card: Card) -> list[str]:
    """The text of each of the card's records."""
    raw = card.to_bytes()
    return [_decode(raw[at : at + CARD]).rstrip(" ") for at in range(0, len(raw), CARD)]


def value_quirk(card: Card) -> str:
    """The warning code for the way this card's value is written, or an empty string."""
    if card._start == 9 and card.to_bytes()[:8] != b"HIERARCH":
        return "value-indicator"
    return card._parsed().quirk


def record_of(card: Card) -> tuple[str, float] | None:
    """The field and number of a record-valued card, such as `DP1 = 'AXIS.1: 2'`.

    The distortion paper gives a keyword one such card for each field.
    """
    if card.is_commentary or not isinstance(card.value, str):
        return None
    match = re.fullmatch(_RECORD_VALUE, card.value, re.ASCII)
    return (match[1].upper(), float(match[2].upper().replace("D", "E"))) if match else None


def renamed(card: Card, keyword: str) -> Card:
    """The card under another keyword. Between two short ones, its value is spelt as it was."""
    raw = card.to_bytes()
    is_short = _PLAIN_KEYWORD.fullmatch(keyword) and raw[:8].upper() != b"HIERARCH"
    if not is_short and keyword != card.keyword:
        return Card(keyword, card.value, card.comment)
    if 0 < card._start < 9:
        first = keyword.ljust(8).encode() + raw[card._start - 1 : CARD]
        return Card.from_bytes(first[:CARD] + raw[CARD:])
    return Card.from_bytes(keyword.ljust(8).encode() + raw[8:])


# A card cannot change, so the headers of a stream share those that they have in common.
record_card = lru_cache(2048)(Card.from_bytes)


def read_card(raw: bytes, start: int) -> Card:
    """The card at `start` in a run of records, with the CONTINUE records that belong to it."""
    end = start + CARD
    card = record_card(raw[start:end])
    if not raw.startswith(b"CONTINUE", end) or card.is_commentary:
        return card
    piece = card.value
    while isinstance(piece, str) and piece.endswith("&") and raw.startswith(b"CONTINUE", end):
        piece = _continuation(raw, end).value
        if isinstance(piece, str) and raw[end + 8 : end + CARD].lstrip().startswith(b"'"):
            end += CARD
        else:
            break
    return Card.from_bytes(raw[start:end])


def read_cards(raw: bytes, end: int) -> list[Card]:
    """The cards in the records before `end`. Equal ones are still objects of their own."""
    if b"CONTINUE" not in raw:
        cards = list(map(record_card, _RECORD.findall(raw, 0, end)))
    else:
        cards, at = [], 0
        while at < end:
            cards.append(card := read_card(raw, at))
            at += len(card._raw)
    if len(set(map(id, cards))) < len(cards):
        first = {id(card): at for at, card in reversed(list(enumerate(cards)))}
        cards = [c if first[id(c)] == at else Card.from_bytes(c._raw) for at, c in enumerate(cards)]
    return cards


def _continuation(raw: bytes, start: int) -> Field:
    return parse_field(_decode(raw[start + 8 : start + CARD]))


def _join_continued(first: Field, raw: bytes) -> Field:
    fields = [first, *(_continuation(raw, at) for at in range(CARD, len(raw), CARD))]
    pieces = [str(field.value) for field in fields]
    text = "".join(piece.removesuffix("&") for piece in pieces[:-1]) + pieces[-1]
    return Field(
        text.rstrip(" ") or text[:1],
        " ".join(field.comment for field in fields if field.comment),
        next((field.quirk for field in fields if field.quirk), ""),
    )


def _compose(keyword: str, value: Value, comment: str) -> str:
    require_ascii(keyword, "the keyword")
    name = normal_keyword(keyword)
    require_ascii(comment, f"the comment of {name}")
    if isinstance(value, str):
        require_ascii(value, f"the text of {name}")
    if name in COMMENTARY:
        text = "" if value is None else str(value)
        if len(text) > COMMENTARY_WIDTH:
            raise CardError(f"a {name} card holds 72 characters; Header.set wraps longer text")
        return f"{name:8}{text:72}"
    if name in ("END", "CONTINUE", "HIERARCH") or "=" in name:
        raise CardError(f"{name!r} cannot be a keyword")
    plain = _PLAIN_KEYWORD.fullmatch(name) is not None
    prefix = f"{name:8}= " if plain else f"HIERARCH {name} = "
    if isinstance(value, str):
        records = _string_records(prefix, value, comment)
        if len(records) > CARD and re.fullmatch(_INTERPRETED, name):
            raise too_long(name, value)
        return records
    text = format_scalar(value)
    return _record(prefix + (text.rjust(FIXED_WIDTH) if plain else text), comment)


def _record(text: str, comment: str) -> str:
    if len(text) > CARD:
        raise CardError(f"{text.strip()!r} does not fit the 80 columns of a card")
    if comment and len(text) + 3 < CARD:
        aligned = f"{text:30} / {comment}"
        text = aligned if len(aligned) <= CARD else f"{text} / {comment}"
    return f"{text:80.80}"


def _string_records(prefix: str, value: str, comment: str) -> str:
    rest = (value.rstrip(" ") or value[:1]).replace("'", "''")
    room = CARD - len(prefix) - 2
    if len(rest) <= room:
        # Section 4.2.1 pads to eight characters, which would turn the null string into a blank.
        return _record(f"{prefix}'{rest.ljust(min(8, room)) if rest else ''}'", comment)
    records: list[str] = []
    # The comment goes on the last record, which therefore keeps room for it.
    last_room = max(0, 68 - (len(comment) + 3 if comment else 0))
    while not records or len(rest) > last_room:
        piece = rest[: max(0, CARD - len(prefix) - 3)]
        if piece.count("'") % 2:  # a doubled quote stays in one record
            piece = piece[:-1]
        records.append(_record(f"{prefix}'{piece}&'", ""))
        prefix, rest = "CONTINUE  ", rest[len(piece) :]
    return "".join(records) + _record(f"{prefix}'{rest}'", comment)
