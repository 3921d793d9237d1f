"""Every code that the verifier gives, with its severity and its section of the standard.

What the standard requires is an error, and what it advises or deprecates is a warning. So are a
few requirements that archives have always let pass; docs/verify.md names them. Sections are those
of FITS 3.0, but for 4.2.1.2, 4.4.2.7, 9 and 10, which came with 4.0.
"""

from __future__ import annotations

from enum import StrEnum


class Severity(StrEnum):
    """Anything but a warning fails the file."""

    ERROR = "error"
    CHECKSUM = "checksum"
    """The file may conform, but it has changed since it was summed."""
    WARNING = "warning"


_E, _C, _W = Severity.ERROR, Severity.CHECKSUM, Severity.WARNING

CODES: dict[str, tuple[Severity, str]] = {
    # Structure
    "unreadable": (_E, "3.1"),
    "truncated": (_E, "3.1"),
    "missing-fill": (_E, "3.1"),
    "header-fill": (_E, "3.3.1"),
    "data-fill": (_E, "3.3.2"),
    "trailing-fill": (_E, "3.5"),
    "special-records": (_E, "3.5"),
    "stray-header": (_E, "3.5"),
    "unknown-extension": (_E, "3.4.1.1"),
    "prototype-extension": (_W, "F.2"),
    "duplicate-hdu": (_W, "4.4.2.6"),
    "stale-checksum": (_C, "4.4.2.7"),
    "stale-datasum": (_C, "4.4.2.7"),
    # Mandatory keywords
    "simple-false": (_E, "4.4.1.1"),
    "missing-count": (_E, "4.4.1.2"),
    "mandatory-order": (_E, "4.4.1"),
    "free-format": (_E, "4.4.1"),
    "duplicate-mandatory": (_E, "4.1.2.3"),
    "bad-structure": (_E, "7"),
    # Card syntax
    "illegal-byte": (_E, "3.2"),
    "illegal-keyword": (_E, "4.1.2.1"),
    "value-indicator": (_W, "4.1.2.2"),
    "comment-without-slash": (_E, "4.1.2.3"),
    "duplicate-keyword": (_W, "4.1.2.3"),
    "unquoted-value": (_E, "4.2.1"),
    "unterminated-string": (_E, "4.2.1"),
    "unescaped-quote": (_E, "4.2.1"),
    "huge-integer": (_W, "4.2.3"),
    "not-a-number": (_E, "4.2.4"),
    "lowercase-exponent": (_E, "4.2.4"),
    "decimal-comma": (_E, "4.2.4"),
    "old-complex": (_E, "4.2.6"),
    "stray-continue": (_W, "4.2.1.2"),
    "reserved-continue": (_W, "4.2.1.2"),
    "hierarch-continue": (_W, "4.2.1.2"),
    "hierarch-value": (_W, "4.1.2.3"),
    # Reserved keywords
    "keyword-type": (_E, "4.4.2"),
    "keyword-place": (_E, "4.4.2"),
    "keyword-index": (_E, "4.4.2"),
    "bad-date": (_E, "4.4.2.1"),
    "date-zone": (_W, "4.4.2.1"),
    "bad-unit": (_W, "4.3"),
    "deprecated": (_W, "4.4.2"),
    "blank-on-float": (_E, "4.4.2.5"),
    "null-range": (_W, "4.4.2.5"),
    "zero-scale": (_W, "4.4.2.5"),
    # Columns
    "bad-column": (_E, "7.3.1"),
    "bad-tform": (_E, "7.3.1"),
    "row-width": (_E, "7.3.1"),
    "overlapping-fields": (_W, "7.2.4"),
    "unnamed-column": (_W, "7.3.2"),
    "duplicate-column": (_W, "7.3.2"),
    "column-name": (_W, "7.3.2"),
    "column-keyword": (_E, "7.3.2"),
    "bad-tdim": (_E, "7.3.2"),
    "tdim-mismatch": (_W, "7.3.2"),
    "bad-tdisp": (_E, "7.3.4"),
    "bad-theap": (_E, "7.3.2"),
    # Table data
    "bad-logical": (_E, "7.3.3.1"),
    "bad-bits": (_E, "7.3.3.1"),
    "bad-text": (_E, "7.3.3.1"),
    "bad-number": (_E, "7.2.5"),
    "implied-decimal": (_W, "7.2.5"),
    "bad-gap": (_E, "7.2.4"),
    "bad-descriptor": (_E, "7.3.5"),
    "wrapped-offset": (_E, "7.3.5"),
    "array-maximum": (_E, "7.3.5"),
    # World coordinates
    "wcs-order": (_E, "8.2"),
    "wcs-axis": (_E, "8.2"),
    "wcs-conflict": (_E, "8.2"),
    "wcs-value": (_E, "8.2"),
    "wcs-singular": (_E, "8.2"),
    "wcs-incomplete": (_W, "8.2"),
    "wcs-column": (_W, "8.2"),
    "wcs-celestial": (_W, "8.3"),
    "wcs-frame": (_W, "8.3"),
    # Time
    "time-keyword": (_W, "9"),
    "time-value": (_W, "9.2"),
    # Tile compression
    "tile-keyword": (_E, "10.1.1"),
    "tile-column": (_E, "10.1.3"),
    "tile-count": (_E, "10.1"),
}
