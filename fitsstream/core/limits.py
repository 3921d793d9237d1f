"""The sizes beyond which input is refused."""

from __future__ import annotations

from dataclasses import dataclass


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
    """Bytes in one temporary spool; None leaves it to the disk."""


DEFAULT_LIMITS = Limits()
