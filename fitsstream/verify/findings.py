"""What a rule says, and what the user is told."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from fitsstream.verify.codes import CODES, Severity


@dataclass(frozen=True, slots=True, kw_only=True)
class Finding:
    """One departure from the standard. The parts of its place are None where they do not apply."""

    code: str
    """Stable; docs/verify.md lists them all."""
    severity: Severity
    section: str
    message: str
    source: str | None = None
    hdu: int | None = None
    card: int | None = None
    """The number of the 80-byte record in its header, from 1."""
    keyword: str | None = None
    column: int | None = None
    row: int | None = None
    """The first row that has this fault, from 1."""
    count: int = 1
    """How many rows of the column have it."""

    def __str__(self) -> str:
        hdu = None if self.hdu is None else f"HDU {self.hdu}"
        place = ", ".join(filter(None, [self.source, hdu, _within_hdu(self)]))
        return f"{_said(self, place)} [{self.code}]"


def as_warning(finding: Finding) -> str:
    """The message of a FitsWarning, which has a source, an HDU and a code of its own."""
    return _said(finding, _within_hdu(finding))


def _within_hdu(finding: Finding) -> str:
    if finding.row is None:
        return "" if finding.card is None else f"card {finding.card}"
    return f"row {finding.row}" + f" and {finding.count - 1} more" * (finding.count > 1)


def _said(finding: Finding, place: str) -> str:
    text = ": ".join(filter(None, [place, finding.severity, finding.message]))
    return f"{text} (section {finding.section})"


class Fault(NamedTuple):
    """A finding as a rule gives it, without what the table of codes and the stream can add."""

    code: str
    message: str
    keyword: str | None = None
    card: int | None = None
    """Without it, the first card that has the keyword is meant."""
    section: str = ""
    """Where that is more exact than the code's own."""
    column: int | None = None
    row: int | None = None
    rows: int = 1

    def finding(self, source: str | None, hdu: int | None) -> Finding:
        severity, section = CODES[self.code]
        return Finding(
            code=self.code,
            severity=severity,
            section=self.section or section,
            message=self.message,
            source=source,
            hdu=hdu,
            card=self.card,
            keyword=self.keyword,
            column=self.column,
            row=self.row,
            count=self.rows,
        )


Faults: TypeAlias = Iterator[Fault]
