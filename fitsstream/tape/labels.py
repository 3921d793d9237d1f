"""ANSI X3.27 labels: blocks of 80 characters that name a volume and its files.

IBM's labels are in EBCDIC, and have the fields that matter here in the same places.
"""

from __future__ import annotations

import re
import time
from dataclasses import dataclass

from fitsstream.core.errors import UsageError

LABEL = 80
NAME_WIDTH = 17
COUNT_MODULUS = 10**6  # the block count has six digits
SEQUENCE_MODULUS = 10**4

_KIND = re.compile(r"(?:VOL|UVL|HDR|EOF|EOV)[1-9]|U[HT]L.")
_ASCII, _EBCDIC = "latin-1", "cp037"
_SYSTEM = "FITSSTREAM"


@dataclass(frozen=True, slots=True)
class Label:
    """One label. Fields are named by their positions, from 1, with both ends included."""

    text: str
    encoding: str = _ASCII

    @classmethod
    def parse(cls, block: bytes) -> Label | None:
        """The label that this block is. Fixed-block media fill it out, and so may `^`."""
        for encoding in (_ASCII, _EBCDIC) if len(block) >= LABEL else ():
            text = block[:LABEL].decode(encoding)
            if _KIND.match(text) and not block[LABEL:].decode(encoding).strip("\0 ^"):
                return cls(text, encoding)
        return None

    def to_bytes(self) -> bytes:
        return self.text.ljust(LABEL).encode(self.encoding)

    def _field(self, first: int, last: int) -> str:
        return self.text[first - 1 : last].strip("\0 ")

    def _number(self, first: int, last: int) -> int | None:
        digits = self._field(first, last)
        return int(digits) if digits.isdecimal() else None

    @property
    def kind(self) -> str:
        return self.text[:4]

    @property
    def volume(self) -> str:
        """Of VOL1."""
        return self._field(5, 10)

    @property
    def name(self) -> str:
        """Of HDR1, EOF1 and EOV1, as are those below."""
        return self._field(5, 21)

    @property
    def file_set(self) -> str:
        return self._field(22, 27)

    @property
    def section(self) -> int:
        return self._number(28, 31) or 1

    @property
    def sequence(self) -> int | None:
        return self._number(32, 35)

    @property
    def blocks(self) -> int | None:
        return self._number(55, 60)

    @property
    def is_ours(self) -> bool:
        """Whether fitsstream wrote the file, whose blocks then hold nothing but its bytes."""
        return self._field(61, 73) == _SYSTEM

    @property
    def is_placeholder(self) -> bool:
        """Whether this is the HDR1 of zeros that IBM's systems put on a new tape."""
        return not self.text[4:].strip("0")

    @property
    def record_format(self) -> str:
        """Of HDR2, as are the three below."""
        return self._field(5, 5)

    @property
    def block_length(self) -> int:
        return self._number(6, 10) or 0

    @property
    def record_length(self) -> int:
        return self._number(11, 15) or 0

    @property
    def buffer_offset(self) -> int:
        """The bytes before the first record of each block. IBM's labels have no such field."""
        return (self._number(51, 52) or 0) if self.encoding == _ASCII else 0

    def continues(self, earlier: Label) -> bool:
        """Whether this HDR1 opens the section after the one that `earlier` belongs to."""
        mine = self.name, self.file_set, self.sequence, self.section
        return mine == (earlier.name, earlier.file_set, earlier.sequence, earlier.section + 1)


def volume_name(given: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,6}", given):
        raise UsageError(f"the volume label is {given!r}, expected 1 to 6 letters and digits")
    return given.upper()


def next_volume(name: str) -> str:
    """VOL001 is followed by VOL002, and NIGHT by NIGHT2."""
    stem = name.rstrip("0123456789")
    digits = name[len(stem) :]
    number = str(int(digits or 1) + 1).zfill(len(digits))[-6:]
    return stem[: 6 - len(number)] + number


def volume_label(name: str, encoding: str = _ASCII) -> Label:
    # The version of the standard closes an ANSI label, and is blank in IBM's.
    return Label(f"VOL1{name:75}{'3' if encoding == _ASCII else ' '}", encoding)


def _today() -> str:
    now = time.gmtime()
    return f"{now.tm_year // 100 - 20}{now.tm_year % 100:02}{now.tm_yday:03}"


@dataclass(slots=True)
class FileLabels:
    """What the labels around one file say."""

    name: str
    file_set: str
    sequence: int
    block_size: int
    record_size: int
    encoding: str
    section: int = 1
    created: str = ""

    def group(self, kind: str, blocks: int = 0) -> tuple[Label, Label]:
        """The two labels of a HDR, EOF or EOV group."""
        self.created = self.created or _today()
        first = (
            f"{kind}1{self.name:17.17}{self.file_set:6}{self.section % 10_000:04}"
            f"{self.sequence % SEQUENCE_MODULUS:04}000100{self.created} 00000 "
            f"{blocks % COUNT_MODULUS:06}{_SYSTEM}"
        )
        # A length that needs more than five digits is given as 0.
        sizes = [size if size < 100_000 else 0 for size in (self.block_size, self.record_size)]
        second = f"{kind}2F{sizes[0]:05}{sizes[1]:05}{'':35}00"
        return Label(first, self.encoding), Label(second, self.encoding)
