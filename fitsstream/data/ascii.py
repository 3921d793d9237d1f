"""The fields of an ASCII table, by the Fortran rules of FITS 3.0 section 7.2.5.

Most numbers are left to `aligned`. For the rest, a small state machine checks them all at once, one
character position at a time. What it accepts is respelled where Fortran differs from Python, and
numpy converts it, correctly rounded.
"""

from __future__ import annotations

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.tform import AsciiForm
from fitsstream.data.aligned import aligned_numbers, are_aligned
from fitsstream.data.fields import decode_text, field_bytes
from fitsstream.data.scaling import Array, split_nulls, with_nulls
from fitsstream.data.schema import Column

_BAD, _START, _SIGN, _WHOLE, _POINT, _FRACTION, _LETTER, _EXPONENT_SIGN, _EXPONENT = range(9)
_DIGITS, _SIGNS, _LETTERS = b"0123456789", b"+-", b"EDed"
_USUAL_WIDTH = 64


def _transitions() -> Array:
    rules = {
        _START: {_SIGNS: _SIGN, _DIGITS: _WHOLE, b".": _POINT},
        _SIGN: {_DIGITS: _WHOLE, b".": _POINT},
        _WHOLE: {_DIGITS: _WHOLE, b".": _FRACTION, _LETTERS: _LETTER, _SIGNS: _EXPONENT_SIGN},
        _POINT: {_DIGITS: _FRACTION},
        _FRACTION: {_DIGITS: _FRACTION, _LETTERS: _LETTER, _SIGNS: _EXPONENT_SIGN},
        _LETTER: {_SIGNS: _EXPONENT_SIGN, _DIGITS: _EXPONENT},
        _EXPONENT_SIGN: {_DIGITS: _EXPONENT},
        _EXPONENT: {_DIGITS: _EXPONENT},
    }
    table = np.full((9, 256), _BAD, np.uint8)
    for state, moves in rules.items():
        table[state, 0] = state  # the padding after a string
        for characters, following in moves.items():
            table[state, list(characters)] = following
    return table


_NEXT = _transitions().astype(np.uint16).reshape(-1) << 8
"""A state is kept in the high byte, so that with a character in the low one it is an index."""


def _strings(codes: Array) -> Array:
    return np.ascontiguousarray(codes).view(f"S{codes.shape[1]}")[:, 0]


def _codes(strings: Array) -> Array:
    return strings[:, None].view(np.uint8)


def _trimmed(codes: Array) -> Array:
    # A blank column is added so that even a field of no width makes strings.
    text = np.strings.strip(_strings(np.pad(codes, ((0, 0), (0, 1)), constant_values=32)), b" ")
    if codes.shape[1] > _USUAL_WIDTH:  # the scan takes a step for each position, used or not
        text = text.astype(f"S{np.strings.str_len(text).max(initial=0) + 1}")
    return text


def _scan(codes: Array, form: AsciiForm) -> tuple[Array, Array]:
    """The state after each character, and which of the strings are not numbers of this form."""
    steps = np.ascontiguousarray(codes.T).astype(np.uint16)
    step = np.full(len(codes), _START << 8, np.uint16)
    for characters in steps:
        characters[:] = step = _NEXT.take(step | characters)
    states, state = (steps >> 8).astype(np.uint8).T, step >> 8
    if form.code == "I":
        return states, state != _WHOLE
    return states, (state != _WHOLE) & (state != _FRACTION) & (state != _EXPONENT)


def irregular_numbers(rows: Array, column: Column) -> tuple[Array, Array]:
    """Which rows of a numeric column section 7.2.5 forbids, and which imply their decimal point.

    Decoding forgives NULs, inner blanks and lower-case exponents. The standard does not.
    """
    form, field = column.form, field_bytes(rows, column)
    assert isinstance(form, AsciiForm)
    forbidden, implied = np.zeros((2, len(rows)), bool)
    if len(at := np.flatnonzero(~are_aligned(field, form))):
        forbidden[at], implied[at] = _irregular(field[at], form, column.null_text)
    return forbidden, implied


def _irregular(field: Array, form: AsciiForm, null: str | None) -> tuple[Array, Array]:
    text = _trimmed(np.where(field == 0, np.uint8(ord("?")), field))
    given = text != b""
    if null is not None:
        given &= text != null.encode("latin-1", "replace")
    forbidden = given & (_scan(_codes(text), form)[1] | (field >= ord("a")).any(axis=1))
    if form.code == "I" or not form.decimals:
        return forbidden, np.zeros(len(field), bool)
    return forbidden, given & ~forbidden & ~(field == ord(".")).any(axis=1)


def decode_ascii(
    rows: Array, column: Column, raw: bool = False, blanks_as_nulls: bool = False
) -> tuple[Array, Array]:
    """One column of these rows, and the indexes of rows that hold no number and became null."""
    form, none = column.form, np.zeros(0, np.intp)
    assert isinstance(form, AsciiForm)
    codes = field_bytes(rows, column)
    if form.code == "A":
        strings = decode_text(codes)
        if column.null_text is None or raw:
            return strings, none
        return with_nulls(strings, np.strings.lstrip(strings) == column.null_text), none

    values, others = aligned_numbers(codes, form)
    nulls, unreadable = np.zeros((2, len(rows)), bool)
    if column.null_text is not None:  # it may be a number, and is told by its spelling
        marker = column.null_text.encode("latin-1", "replace")
        others |= values == _numbers(np.array([marker]), form)[0]
    if len(at := np.flatnonzero(others)):
        text = _trimmed(np.where((rest := codes[at]) == 0, np.uint8(32), rest))
        absent = text == b"" if blanks_as_nulls else np.zeros(len(at), bool)
        if column.null_text is not None:
            absent |= text == marker
        nulls[at] = absent
        values[at], unreadable[at] = _numbers(np.where(absent, b"0", text), form)
    if column.scaling is not None and not raw:
        scaling = column.scaling
        if values.dtype.kind == "f":
            with np.errstate(all="ignore"):
                values = values if scaling.is_plain else values * scaling.scale + scaling.zero
        else:
            values = scaling.physical(values)
    nullable = column.null_text is not None or blanks_as_nulls or unreadable.any()
    return with_nulls(values, nulls | unreadable if nullable else None), np.flatnonzero(unreadable)


def _numbers(text: Array, form: AsciiForm) -> tuple[Array, Array]:
    if len(text) and (_codes(text) == 32).any():
        text = np.strings.replace(text, b" ", b"")  # as Fortran and CFITSIO do
    text = np.where(text == b"", b"0", text)
    codes = _codes(text)
    states, unreadable = _scan(codes, form)
    if form.code == "I":
        unreadable |= _beyond_64_bits(text)
        if text.itemsize > _USUAL_WIDTH:  # int() counts leading zeros against its cap on digits
            signs = np.where(np.strings.startswith(text, b"-"), b"-0", b"0")
            text = np.strings.add(signs, np.strings.lstrip(text, b"+-0"))
        return np.where(unreadable, b"0", text).astype(np.int64), unreadable

    in_exponent = states >= _LETTER
    implied = form.decimals * ~(codes == ord(".")).any(axis=1)
    if in_exponent.any() or implied.any():
        mantissa = _strings(np.where(in_exponent, np.uint8(0), codes))
        exponent = _strings(np.where(states > _LETTER, codes, np.uint8(32)))
        given = np.where(states[:, -1] == _EXPONENT, exponent, b"0").astype(np.float64)
        power = (given.clip(-99999, 99999).astype(np.int32) - implied).astype("S7")
        text = np.strings.add(np.strings.add(mantissa, b"e"), power)
    with np.errstate(all="ignore"):
        return np.where(unreadable, b"0", text).astype(np.float64), unreadable


def _beyond_64_bits(text: Array) -> Array:
    digits = np.strings.lstrip(text, b"+-0")
    length = np.strings.str_len(digits)
    most = np.where(np.strings.startswith(text, b"-"), str(2**63).encode(), str(2**63 - 1).encode())
    beyond: Array = (length > 19) | ((length == 19) & (digits > most))
    return beyond


def encode_numbers(physical: Array, column: Column) -> Array:
    """The characters of a numeric field for each value, right-justified."""
    form = column.form
    assert isinstance(form, AsciiForm) and column.scaling is not None
    values, nulls = split_nulls(physical)
    if not len(values):
        return np.zeros((0, form.width), np.uint8)
    if values.dtype.kind == "f":
        nulls = ~np.isfinite(values) if nulls is None else nulls | ~np.isfinite(values)
    if nulls is not None:
        values = np.where(nulls, values.dtype.type(0), values)
    pattern = {"I": "%d", "F": f"%#.{form.decimals}f"}.get(form.code, f"%#.{form.decimals}E")
    text = np.strings.mod(pattern.encode(), column.scaling.store(values))
    if nulls is not None and nulls.any():
        if column.null_text is None:
            raise StageError("there are nulls, but no TNULL value to store them as")
        text = np.where(nulls, column.null_text.encode().ljust(form.width), text)
    if (wide := text[np.strings.str_len(text) > form.width]).size:
        raise StageError(f"the value {wide[0].decode()} does not fit {form.width} characters")
    return _codes(np.strings.rjust(text, form.width).astype(f"S{form.width}"))
