"""Numbers as a format writes them: with the point and the exponent in one place in every row.

Their digits are added up a character position at a time. A whole number below 2**53 and a power of
ten up to 22 are both exact as doubles, so their product or quotient is correctly rounded. Longer
ones are left to numpy.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from fitsstream.core.tform import AsciiForm
from fitsstream.data.fields import contiguous
from fitsstream.data.scaling import Array

_PATTERN = re.compile(rb"( *[+-]?\d*)(\.\d*)?([ED][+-]\d{1,3})?( *)")
_POWERS = np.array([float(10**n) for n in range(23)])
_WIDEST = 64  # characters
_FEWEST = 64  # rows that are worth the steps
_SAMPLES = 8


class _Parts(NamedTuple):
    """Each array has a row for each character position, and a column for each number."""

    right: Array
    """Which are in the layout. The other parts mean nothing for the rest."""
    digits: Array
    negative: Array
    decimals: int
    exponent: Array
    exponent_at: int


def are_aligned(codes: Array, form: AsciiForm) -> Array:
    """The rows that surely hold a number as the standard wants it, with any point written."""
    parts = _parts(codes, form)
    return np.zeros(len(codes), bool) if parts is None else parts.right


def aligned_numbers(codes: Array, form: AsciiForm) -> tuple[Array, Array]:
    """The values of a field's characters, and the rows that must be read in another way."""
    count, is_whole = len(codes), form.code == "I"
    if (parts := _parts(codes, form)) is None:
        return np.zeros(count, np.int64 if is_whole else np.float64), np.ones(count, bool)
    exact = parts.right & ~parts.digits[:-18].any(axis=0)
    values, signs = _whole_numbers(parts.digits[-18:]), _signs(parts.negative)
    if is_whole:
        return values.astype(np.int64) * signs, ~exact

    if len(parts.digits) > 15:
        exact &= values < 2**53
    if len(exponent := parts.exponent):
        power = _whole_numbers(exponent[2:] - np.uint8(ord("0"))).astype(np.intp)
        power = power * _signs(exponent[1] == ord("-")) - parts.decimals
        exact &= np.abs(power) < len(_POWERS)
        times, over = (_POWERS.take(each, mode="clip") for each in (power, -power))  # one is 1
        values = values * times / over * signs
    else:
        values = values / _POWERS[parts.decimals] * signs
    if len(at := np.flatnonzero(parts.right & ~exact)):
        text = np.ascontiguousarray(codes[at])
        if len(exponent):
            text[:, parts.exponent_at] = ord("E")
        with np.errstate(all="ignore"):
            values[at] = text.view(f"S{text.shape[1]}")[:, 0].astype(np.float64)
    return values, ~parts.right


def _parts(codes: Array, form: AsciiForm) -> _Parts | None:
    fits = len(codes) >= _FEWEST and codes.shape[1] <= _WIDEST
    if not fits or (widths := _layout(codes, form)) is None:
        return None
    places = np.ascontiguousarray(contiguous(codes).T)
    whole, fraction, exponent, blanks = np.split(places, np.cumsum(widths[:-1]))

    digits = np.concatenate([whole, fraction[1:]]) - np.uint8(ord("0"))
    is_digit = digits < 10
    blank, minus = whole == ord(" "), whole == ord("-")
    leading = is_digit[: len(whole)]
    right = (leading | blank | minus | (whole == ord("+"))).all(axis=0)
    right &= (blank[:-1] | leading[1:]).all(axis=0)  # after a sign or a digit, only digits
    right &= is_digit[min(len(whole), len(digits) - 1) :].all(axis=0)
    right &= (fraction[:1] == ord(".")).all(axis=0) & (blanks == ord(" ")).all(axis=0)
    if len(exponent):
        right &= (exponent[0] == ord("E")) | (exponent[0] == ord("D"))
        right &= (exponent[1] == ord("-")) | (exponent[1] == ord("+"))
        right &= (exponent[2:] - np.uint8(ord("0")) < 10).all(axis=0)
    digits *= is_digit.view(np.uint8)
    decimals = max(0, len(fraction) - 1)
    return _Parts(right, digits, minus.any(axis=0), decimals, exponent, sum(widths[:2]))


def _layout(codes: Array, form: AsciiForm) -> list[int] | None:
    """The widths of the whole part, the fraction, the exponent and the blanks after them."""
    for row in codes[:: len(codes) // _SAMPLES]:
        if (match := _PATTERN.fullmatch(row.tobytes())) is None:
            continue
        whole, fraction, exponent, _ = parts = match.groups(b"")
        has_digits = whole[-1:].isdigit() or len(fraction) > 1
        is_plain = not (fraction or exponent) if form.code == "I" else fraction or not form.decimals
        if has_digits and is_plain and len(fraction) <= len(_POWERS):
            return list(map(len, parts))
    return None


def _whole_numbers(digits: Array) -> Array:
    total: Array = np.zeros(digits.shape[1], np.uint32 if len(digits) <= 9 else np.int64)
    if len(digits) % 2:
        total += digits[0]
    for pair in digits[len(digits) % 2 :: 2] * np.uint8(10) + digits[len(digits) % 2 + 1 :: 2]:
        total *= 100
        total += pair
    return total


def _signs(negative: Array) -> Array:
    signs: Array = 1 - 2 * negative.view(np.int8)
    return signs
