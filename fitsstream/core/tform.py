"""The TFORMn and TDIMn of tables (FITS 3.0 sections 7.2.1, 7.3.1 and 7.3.2)."""

from __future__ import annotations

import re
from dataclasses import dataclass

MAX_COLUMNS = 999

# Bytes in one element of each binary type; X counts bits.
ELEMENT_SIZES = {"L": 1, "B": 1, "I": 2, "J": 4, "K": 8, "A": 1, "E": 4, "D": 8, "C": 8, "M": 16}
DESCRIPTOR_SIZES = {"P": 8, "Q": 16}


def stored_size(code: str, count: int) -> int:
    """Bytes that `count` elements of a binary type take."""
    return (count + 7) // 8 if code == "X" else count * ELEMENT_SIZES[code]


@dataclass(frozen=True, slots=True)
class BinaryForm:
    """The TFORM of a binary table."""

    repeat: int
    code: str
    """The type of the values, also where they lie in the heap."""
    descriptor: str = ""
    """P or Q for a variable-length column."""
    maximum: int | None = None
    """The longest array of a variable-length column, if TFORM gives it."""

    @property
    def width(self) -> int:
        """Bytes in each row."""
        if self.descriptor:
            return self.repeat * DESCRIPTOR_SIZES[self.descriptor]
        return stored_size(self.code, self.repeat)


@dataclass(frozen=True, slots=True)
class AsciiForm:
    """The TFORM of an ASCII table."""

    code: str
    width: int
    decimals: int = 0


def binary_form(tform: str) -> BinaryForm | None:
    """Read `rTa` or `rPt(max)`; None if it is neither."""
    pattern = r"(\d{0,18}) *([PQ]?)([LXBIJKAEDCM])(?: *\( *(\d{1,19}) *\))?"
    match = re.match(pattern, tform.strip().upper(), re.ASCII)
    if match is None:
        return None
    maximum = int(match[4]) if match[2] and match[4] else None
    return BinaryForm(int(match[1] or 1), match[3], match[2], maximum)


def ascii_form(tform: str) -> AsciiForm | None:
    """Read `Aw`, `Iw`, `Fw.d`, `Ew.d` or `Dw.d`; None for anything else."""
    match = re.fullmatch(r"([AIFED])(\d{1,18})(?:\.(\d{1,4}))?", tform.strip().upper(), re.ASCII)
    return AsciiForm(match[1], int(match[2]), int(match[3] or 0)) if match else None


def dimensions(tdim: str) -> tuple[int, ...] | None:
    """Read `(l,m,n...)`, fastest axis first; None if it is not of that form."""
    match = re.fullmatch(r"\((\d{1,18}(?:,\d{1,18})*)\)", tdim.replace(" ", ""), re.ASCII)
    return tuple(map(int, match[1].split(","))) if match else None
