"""The value field of a card, read and written (FITS 3.0 section 4.2 and appendix A).

Reading never fails: the standard's forms are tried first, then the forms that instruments
write, each of which names its quirk. What is left is unquoted text.
"""

from __future__ import annotations

import math
import numbers
import re
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple, TypeAlias

from fitsstream.core.errors import CardError

Value: TypeAlias = bool | int | float | complex | str | None

FIXED_WIDTH = 20  # a fixed-format value fills columns 11-30

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[EeDd][+-]?\d+)?"
_COMMENT = r"\s*(?:/(.*))?"
_FLAGS = re.ASCII | re.DOTALL
_STRING = re.compile(r"\s*'((?:[^']|'')*+)'" + _COMMENT, _FLAGS)
_SCALAR = re.compile(rf"\s*([TF]|{_NUMBER})?" + _COMMENT, _FLAGS)

# The rare forms are compiled by `re` on first use, to keep start-up short.
_COMPLEX = rf"\s*\(\s*({_NUMBER})\s*,\s*({_NUMBER})\s*\)" + _COMMENT
_BARE_COMMENT = rf"\s*([TF]|{_NUMBER})(\s+)(.*)"
_DECIMAL_COMMA = r"\s*([+-]?\d+,\d+(?:[EeDd][+-]?\d+)?)" + _COMMENT
_NOT_NUMBERS: dict[str, Value] = {
    "INDEF": None,
    **{sign + "NAN": math.nan for sign in ("", "+", "-")},
    **{sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("INF", "INFINITY")},
}


class Field(NamedTuple):
    """A parsed value field. `quirk` is a warning code, or empty for a conforming field."""

    value: Value
    comment: str
    quirk: str = ""


def parse_field(text: str) -> Field:
    """Read what follows the value indicator."""
    if match := _SCALAR.fullmatch(text):
        return _scalar(match[1], match[2])
    if match := _STRING.fullmatch(text):
        return Field(_unquote(match[1]), _tidy(match[2]))
    if text.lstrip().startswith("'"):
        return _damaged_string(text.lstrip()[1:])
    if match := re.fullmatch(_COMPLEX, text, _FLAGS):
        quirk = "lowercase-exponent" if re.search("[ed]", match[1] + match[2]) else ""
        return Field(complex(_real(match[1]), _real(match[2])), _tidy(match[3]), quirk)
    return _outdated_or_unquoted(text)


def _tidy(comment: str | None) -> str:
    return comment.strip() if comment else ""


def _real(token: str) -> float:
    return float(token.upper().replace("D", "E"))


def _scalar(token: str | None, comment: str | None) -> Field:
    if token is None:
        return Field(None, _tidy(comment))
    if token in ("T", "F"):
        return Field(token == "T", _tidy(comment))
    if token.lstrip("+-").isdigit():
        number = int(token)
        return Field(number, _tidy(comment), "" if -(2**63) <= number < 2**64 else "huge-integer")
    quirk = "" if token == token.upper() else "lowercase-exponent"
    return Field(_real(token), _tidy(comment), quirk)


def _unquote(body: str) -> str:
    # Section 4.2.1: trailing blanks mean nothing, but the first blank does, so ' ' is not ''.
    return body.replace("''", "'").rstrip(" ") or body[:1]


def _damaged_string(rest: str) -> Field:
    if match := re.fullmatch(r"((?:[^']|'')*+)'\s+([^']*)", rest, _FLAGS):
        return Field(_unquote(match[1]), _tidy(match[2]), "comment-without-slash")
    if match := re.fullmatch(r"(.*?)'" + _COMMENT, rest, _FLAGS):
        return Field(_unquote(match[1]), _tidy(match[2]), "unescaped-quote")
    return Field(_unquote(rest), "", "unterminated-string")


def _outdated_or_unquoted(text: str) -> Field:
    # The 1991 draft, 5.3.2: real part in columns 11-30, imaginary part in columns 31-50.
    parts = text[:FIXED_WIDTH].lstrip(), text[FIXED_WIDTH : 2 * FIXED_WIDTH].lstrip()
    after = text[2 * FIXED_WIDTH :]
    if all(re.fullmatch(_NUMBER, part, _FLAGS) for part in parts) and after[:1] in " /":
        comment = _tidy(after.lstrip().removeprefix("/"))
        return Field(complex(*map(_real, parts)), comment, "old-complex")
    # "12 Jan 1990" is text, so a number needs column 30 or a wide gap to stand by itself.
    match = re.fullmatch(_BARE_COMMENT, text, _FLAGS)
    if match and (match.end(1) == FIXED_WIDTH or len(match[2]) > 1):
        return _scalar(match[1], match[3])._replace(quirk="comment-without-slash")
    if match := re.fullmatch(_DECIMAL_COMMA, text, _FLAGS):
        return Field(_real(match[1].replace(",", ".")), _tidy(match[2]), "decimal-comma")
    words, _, comment = text.partition(" /")
    words = words.strip()
    if words.upper() in _NOT_NUMBERS:
        return Field(_NOT_NUMBERS[words.upper()], _tidy(comment), "not-a-number")
    return Field(words, _tidy(comment), "unquoted-value")


def plain_value(value: object) -> Value:
    """The Python value that a card holds for `value`, which may be a numpy scalar or a date."""
    if value is None or type(value) in (bool, int, float, complex, str):
        return value  # type: ignore[return-value]
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.astimezone(UTC).replace(tzinfo=None).isoformat()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str):
        return str.__str__(value)[:]
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, numbers.Complex):
        return complex(value)
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        return plain_value(value.item())
    raise CardError(f"a card cannot hold a value of type {type(value).__name__}")


def format_scalar(value: bool | int | float | complex | None) -> str:
    """The standard spelling of anything but a string, without padding."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, int):
        if value.bit_length() > 240:
            raise CardError("the integer has more digits than a card has columns")
        return str(value)
    if isinstance(value, complex):
        return f"({format_scalar(value.real)}, {format_scalar(value.imag)})"
    if not math.isfinite(value):
        raise CardError(f"a card cannot hold {value}; None gives an undefined value")
    # repr is the shortest text that reads back exactly; past 20 columns it is free format.
    mantissa, e, exponent = repr(value).upper().partition("E")
    return mantissa + ("" if "." in mantissa else ".0") + e + exponent


class Date(NamedTuple):
    """A date of the Gregorian calendar, in which the year 0 comes before the year 1."""

    year: int
    month: int
    day: int
    hour: int = 0
    minute: int = 0
    second: float = 0.0

    @property
    def ordinal(self) -> int:
        """As that of Python's dates, for any year: the calendar repeats after 400."""
        cycles, year = divmod(self.year - 1, 400)
        return cycles * 146_097 + date(year + 1, self.month, self.day).toordinal()


def split_date(text: str) -> Date | None:
    """Read `YYYY-MM-DD[Thh:mm:ss[.s]]` or the `DD/MM/YY` of 1900-1999 (section 4.4.2.1).

    A year may also have a sign and five digits (FITS 4.0 section 9.1.1).
    """
    text, time = text.strip(), r"T([01]\d|2[0-3]):([0-5]\d):((?:[0-5]\d|60)(?:\.\d*)?)"
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text, _FLAGS):
        found = Date(1900 + int(old[3]), int(old[2]), int(old[1]))
    elif new := re.fullmatch(rf"((?:[+-]\d)?\d{{4}})-(\d\d)-(\d\d)(?:{time})?", text, _FLAGS):
        year, month, day, hour, minute = (int(part or 0) for part in new.groups()[:5])
        found = Date(year, month, day, hour, minute, float(new[6] or 0))
    else:
        return None
    try:
        _ = found.ordinal
    except ValueError:  # there is no such day
        return None
    return found


def parse_date(text: str) -> datetime | None:
    """The same as a datetime, which has only the years 1 to 9999."""
    if (found := split_date(text)) is None:
        return None
    try:
        # Seconds are added, because datetime has no place for a leap second.
        return datetime(*found[:5]) + timedelta(seconds=found.second)
    except (ValueError, OverflowError):
        return None
