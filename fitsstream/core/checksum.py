"""The CHECKSUM and DATASUM cards (FITS 4.0 section 4.4.2.7 and appendix J).

A ones' complement sum of 32-bit words is a sum modulo 2**32 - 1. As 2**32 is 1 in that modulus,
a header's sum is the header, read as big integers, reduced. Sums of data, which need numpy's
speed, are in `fitsstream.data.checksum`.
"""

from __future__ import annotations

from functools import cache

from fitsstream.core.card import Card
from fitsstream.core.header import Header, put
from fitsstream.core.lookup import integer

MODULUS = 0xFFFFFFFF
UNSEALED = Card("CHECKSUM", "0" * 16, "HDU checksum")
_PART = 720  # bytes; a quarter of a record
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def fold(total: int) -> int:
    """Reduce a plain sum of words. Only all-zero input sums to 0; other multiples give -0."""
    return total % MODULUS or (MODULUS if total else 0)


def header_sum(raw: bytes) -> int:
    """Taken in parts, as the time to reduce an integer grows with its length."""
    return fold(sum([int.from_bytes(raw[at : at + _PART]) for at in range(0, len(raw), _PART)]))


@cache
def _quarters(byte: int) -> str:
    """Four letters or digits, which exceed four zeros by this much."""
    quotient, remainder = divmod(byte, 4)
    codes = [ord("0") + quotient] * 4
    codes[0] += remainder
    for pair in (0, 2):
        while codes[pair] in _PUNCTUATION or codes[pair + 1] in _PUNCTUATION:
            codes[pair] += 1
            codes[pair + 1] -= 1
    return bytes(codes).decode()


def encode(value: int) -> str:
    """The 16 letters and digits that add `value` to the sum of a card holding 16 zeros."""
    text = "".join(map("".join, zip(*map(_quarters, value.to_bytes(4)), strict=True)))
    return text[-1] + text[:-1]  # the string starts in column 12, one byte before a word does


def seal(header: Header, data_sum: int) -> None:
    """Set CHECKSUM so that the HDU sums to -0, given the sum of its data and fill."""
    put(header, UNSEALED)
    put(header, sealing(header_sum(header.to_bytes()) + data_sum))


def sealing(total: int) -> Card:
    """The card to take the place of `UNSEALED`, in an HDU that has this sum with it."""
    text = encode(fold(total) ^ MODULUS).encode()
    return Card.from_bytes(UNSEALED.to_bytes().replace(b"0" * 16, text))


def reseal(header: Header, before: Header) -> None:
    """Keep CHECKSUM true after an edit of the header alone, without seeing the data."""
    data_sum = integer(header, "DATASUM")
    if data_sum is None or not 0 <= data_sum <= MODULUS:
        # If the old CHECKSUM was true, the data sums to the complement of the old header.
        data_sum = header_sum(before.to_bytes()) ^ MODULUS
    seal(header, data_sum)
