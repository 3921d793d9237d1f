"""The sizes beyond which input is refused."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fitsstream.core.arguments import WrongType, is_number
from fitsstream.core.errors import UsageError

_MOST_DIGITS = 100


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """Caps on what must be held at once. Going over one raises `LimitError`."""

    header: int = 64 << 20
    """Bytes in one header."""
    row: int = 1 << 30
    """Bytes in one table row with its arrays, one image row, one group or one decoded tile."""
    expression: int = 100
    """Levels of nesting in an expression."""
    spool: int | None = None
    """Bytes in one temporary file; None leaves it to the disk."""
    message: int = 128 << 20
    """Bytes that one Kafka message unpacks to."""

    def __post_init__(self) -> None:
        for name in self.__slots__:
            if not (is_number(size := getattr(self, name)) or size is None):
                raise WrongType(f"Limits: {name} is given as a number, not as {size!r}")


DEFAULT_LIMITS = Limits()


def refuse_long_numbers(argument: str, what: str) -> None:
    """Check an argument before its numbers are read: int() and float() fail on very long ones."""
    digits = argument.replace(" ", "")  # most arguments pass over blanks
    if len(digits) > _MOST_DIGITS and re.search(rf"\d{{{_MOST_DIGITS + 1}}}", digits):
        raise UsageError(f"{what}: a number has more than {_MOST_DIGITS} digits")
