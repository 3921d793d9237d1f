"""The ways in which real headers break the rules, each with its warning code.

Nothing here stops a file from being read. The verifier takes the quirks one by one. The Parser
gives at most one warning for each code, which names the first few cards it applies to.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from fitsstream.core.card import CARD, COMMENTARY, Card, record_card, record_of, value_quirk
from fitsstream.core.excerpts import Excerpt
from fitsstream.core.header import Header, outline_of
from fitsstream.core.layout import Kind, Layout, mandatory_keywords
from fitsstream.core.lookup import integer, text
from fitsstream.core.outline import Outline
from fitsstream.core.scan import doubtful_records
from fitsstream.core.tform import ascii_form, binary_form, dimensions

MESSAGES = {
    "simple-false": "the file says that it does not conform",
    "free-format": "mandatory card not in fixed format",
    "mandatory-order": "mandatory card out of place",
    "missing-count": "mandatory card absent, taken at its default",
    "bad-structure": "values that this type of extension does not allow",
    "bad-theap": "THEAP lies outside the bytes after the table",
    "header-fill": "the header's last record is not filled with blanks",
    "illegal-byte": "bytes that are not printable ASCII",
    "illegal-keyword": "keyword with characters other than A-Z, 0-9, - and _",
    "duplicate-keyword": "keyword given more than once (the first counts)",
    "hierarch-continue": "HIERARCH together with CONTINUE",
    "blank-on-float": "BLANK has no meaning for floating-point data, and is ignored",
    "value-indicator": "no blank after the equals sign",
    "unquoted-value": "text without quotes",
    "not-a-number": "INDEF, NAN or INF in place of a number",
    "unterminated-string": "text without a closing quote",
    "unescaped-quote": "quote inside text is not doubled",
    "lowercase-exponent": "exponent letter in lower case",
    "decimal-comma": "comma in place of a decimal point",
    "huge-integer": "integer beyond 64 bits",
    "comment-without-slash": "comment without a slash",
    "old-complex": "complex value in the form of 1991",
    "bad-column": "column that cannot be decoded",
    "unnamed-column": "column without a name",
    "duplicate-column": "column name given more than once",
    "column-name": "column name with characters other than letters, digits and _",
    "row-width": "NAXIS1 is not the sum of the field widths",
    "tdim-mismatch": "TDIM does not match the size of its field",
    "overlapping-fields": "fields of an ASCII table overlap",
}

# A code, what it applies to, and where: a keyword, or the number of a record, from 1.
_Quirk = tuple[str, str, str | int]
_Quirks = Iterator[_Quirk]

_TABLES = Kind.TABLE, Kind.BINTABLE
# Mandatory cards whose values are surely in their columns.
_FIXED_OPENING = re.compile(
    rb"(?s)(?:XTENSION= '.{69}|SIMPLE  = {20}T.{50})"
    rb"(?:[A-Z][A-Z0-9 ]{7}= ++-?\d++(?<== [ \d-]{20}).{50})*+"
)


def each_quirk(header: Header, layout: Layout, end: int) -> _Quirks:
    """Every quirk of a header whose END card starts at `end`."""
    raw, known = header.to_bytes(), outline_of(header)
    keywords = mandatory_keywords(layout)
    in_order = known.keywords[: len(keywords)] == keywords
    if not (in_order and _FIXED_OPENING.fullmatch(raw, 0, len(keywords) * CARD)):
        yield from _mandatory(header, keywords)
    yield from _structure(header, layout)
    for at in doubtful_records(raw, known):
        yield from _card(raw[at * CARD : (at + 1) * CARD], at + 1)
    if any(map(raw.__contains__, known.derived(_signs_of_clashes))):
        yield from _clashes([raw[at : at + CARD] for at in range(0, end, CARD)])
    if layout.kind in _TABLES:
        yield from _remembered_columns(header, layout.kind, layout.axes[0])
    if not raw.endswith(b" " * (len(raw) - end - 3)):
        yield "header-fill", "END", end // CARD + 1


def find_quirks(header: Header, layout: Layout, end: int) -> list[tuple[str, str]]:
    """The code and message of each kind of quirk in a header."""
    subjects: dict[str, list[str]] = {}
    for code, subject, _ in each_quirk(header, layout, end):
        subjects.setdefault(code, []).append(subject)
    return [(code, f"{MESSAGES[code]}: {_some(found)}") for code, found in subjects.items()]


def is_fixed_format(record: bytes, text: bool) -> bool:
    """Whether a mandatory value is in its columns: text from 11, anything else up to 30."""
    if text:
        return record[10:11] == b"'"
    return record[10:30].lstrip().lstrip(b"+-").isdigit() or record[28:30] in (b" T", b" F")


def _some(subjects: list[str]) -> str:
    names = list(dict.fromkeys(subjects))
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _mandatory(header: Header, keywords: list[str]) -> _Quirks:
    raw, at = header.to_bytes(), 0
    for keyword in keywords:
        record = raw[at : at + CARD]
        if not record.startswith(keyword.encode().ljust(8)):
            if keyword not in header:
                yield "missing-count", keyword, keyword
                continue
            yield "mandatory-order", keyword, keyword
            record = header.card(keyword).to_bytes()
        at += CARD
        if not is_fixed_format(record, keyword == "XTENSION"):
            yield "free-format", keyword, keyword


def _structure(header: Header, layout: Layout) -> _Quirks:
    if layout.xtension is None and header.get("SIMPLE") is not True:
        yield "simple-false", "SIMPLE is not T", "SIMPLE"
    if layout.kind is Kind.IMAGE and layout.bitpix < 0 and "BLANK" in header:
        yield "blank-on-float", f"BITPIX is {layout.bitpix}", "BLANK"
    if layout.kind is Kind.OTHER and layout.xtension in ("TABLE", "BINTABLE", "A3DTABLE"):
        yield "bad-structure", "a table has BITPIX 8, NAXIS 2 and GCOUNT 1", "XTENSION"
    elif layout.kind in (Kind.IMAGE, Kind.TABLE) and (layout.pcount, layout.gcount) != (0, 1):
        yield "bad-structure", f"PCOUNT {layout.pcount}, GCOUNT {layout.gcount}", "XTENSION"
    if layout.heap_size and integer(header, "THEAP") not in (
        None,
        layout.data_size + layout.gap_size,
    ):
        yield "bad-theap", f"THEAP is {header['THEAP']}", "THEAP"


def _card(record: bytes, number: int) -> _Quirks:
    card = record_card(record)
    name = card.keyword or "a blank keyword"
    if re.search(rb"[^ -~]", record):
        yield "illegal-byte", name, number
    if not _has_long_name(record) and not re.fullmatch(rb"[A-Z0-9_-]* *", record[:8]):
        yield "illegal-keyword", repr(record[:8].decode("latin-1").rstrip()), number
    if quirk := value_quirk(card):
        yield quirk, name, number


def _has_long_name(record: bytes) -> bool:
    return record.startswith(b"HIERARCH") and b"=" in record[9:]


def _signs_of_clashes(known: Outline) -> list[bytes]:
    """A header with these keywords has no `_clashes`, unless it holds one of these texts."""
    columns = known.columns
    long = [k for k, each in zip(known.keywords, columns, strict=True) if each == "HIERARCH"]
    if len(set(long)) < len(long) or ("HIERARCH", "CONTINUE") in pairwise(columns):
        return [b"HIERARCH"]
    repeated = [each for each, count in Counter(columns).items() if count > 1]
    return [f"{each}=".encode("latin-1") for each in repeated if each.rstrip() not in COMMENTARY]


def _clashes(records: list[bytes]) -> _Quirks:
    """The quirks that take two records."""
    names = [record[:8] for record in records]
    long_names = [
        record_card(record).keyword or "a blank keyword"
        for record in filter(_has_long_name, records)
    ]
    if b"CONTINUE" in names and long_names:
        for number, (record, following) in enumerate(zip(records, names[1:], strict=False), 1):
            if following == b"CONTINUE" and record.startswith(b"HIERARCH"):
                yield "hierarch-continue", Card.from_bytes(record).keyword, number
    if len(set(names)) < len(names):
        valued = Counter([record[:8] for record in records if record[8:9] == b"="])
        repeated = [name.decode("latin-1").strip() for name, n in valued.items() if n > 1]
        repeated = _without_records(repeated, records) if repeated else repeated
        repeated += [name for name, n in Counter(long_names).items() if n > 1]
        yield from (("duplicate-keyword", key, key) for key in repeated if key not in COMMENTARY)


def _without_records(repeated: list[str], records: list[bytes]) -> list[str]:
    """The keywords, but for those that have a record-valued card for each of several fields."""
    fields: dict[str, list[str | None]] = {keyword: [] for keyword in repeated}
    for record in records:
        if (found := fields.get(record[:8].decode("latin-1").strip())) is not None:
            found.append(field[0] if (field := record_of(Card.from_bytes(record))) else None)
    return [key for key, found in fields.items() if None in found or len(set(found)) < len(found)]


@Excerpt(r"TFIELDS|T(?:TYPE|FORM|DIM|BCOL)\d+").remembered
def _remembered_columns(header: Header, kind: Kind, row_size: int) -> list[_Quirk]:
    return list(_columns(header, kind, row_size))


def _columns(header: Header, kind: Kind, row_size: int) -> _Quirks:
    numbers = range(1, min(integer(header, "TFIELDS") or 0, 999) + 1)
    seen = set()
    for n in numbers:
        name = text(header, keyword := f"TTYPE{n}")
        if not name:
            yield "unnamed-column", f"column {n}", keyword
        elif name.upper() in seen:
            yield "duplicate-column", name, keyword
        elif not re.fullmatch(r"\w+", name, re.ASCII):
            yield "column-name", repr(name), keyword
        seen.add(name.upper())
    fields = _ascii_fields if kind is Kind.TABLE else _binary_fields
    yield from fields(header, numbers, row_size)


def _binary_fields(header: Header, numbers: range, row_size: int) -> _Quirks:
    width = 0
    for n in numbers:
        form = binary_form(text(header, f"TFORM{n}"))
        if form is None:
            yield "bad-column", f"TFORM{n} is {header.get(f'TFORM{n}')!r}", f"TFORM{n}"
            return
        width += form.width
        if (tdim := text(header, f"TDIM{n}")) and not form.descriptor:
            axes = dimensions(tdim)
            if axes is None or math.prod(axes) != form.repeat:
                yield "tdim-mismatch", f"TDIM{n}", f"TDIM{n}"
    if width != row_size:
        yield "row-width", f"{row_size} against {width}", "NAXIS1"


def _ascii_fields(header: Header, numbers: range, row_size: int) -> _Quirks:
    spans = []
    for n in numbers:
        form, start = ascii_form(text(header, f"TFORM{n}")), integer(header, f"TBCOL{n}")
        if form is None or start is None or not 1 <= start <= row_size - form.width + 1:
            yield "bad-column", f"TFORM{n} or TBCOL{n}", f"TBCOL{n}" if form else f"TFORM{n}"
        else:
            spans.append((start, start + form.width, n))
    reach = 0
    for start, stop, n in sorted(spans):
        if start < reach:
            yield "overlapping-fields", f"column {n}", f"TBCOL{n}"
        reach = max(reach, stop)
