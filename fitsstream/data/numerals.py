"""Whole arrays of numbers as text, in the fewest digits that read back as the same values.

orjson finds the digits, many times faster than Python or numpy. Only its use of exponents differs
from theirs, so numbers that need one are laid out again here.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.data.texts import SLACK, Texts, joined


def numerals(values: Array, fortran: bool = False) -> Texts:
    """Flat integers or floats, as numpy spells them: for doubles, that is as Python does.

    What is not finite comes out as zero. With `fortran`, every float has a decimal point, and an
    exponent has a capital letter.
    """
    if values.dtype.kind != "f":
        return _digits(values)
    if not (finite := np.isfinite(values)).all():
        values = np.where(finite, values, values.dtype.type(0))
    texts, sizes = _digits(values), np.abs(values).astype(np.float64, copy=False)
    bound = 1e6 if values.itemsize == 4 else 1e16
    if not len(due := np.flatnonzero(((sizes < 1e-4) & (sizes > 0)) | (sizes >= bound))):
        return texts
    texts = texts.replaced(due, _scientific(texts[due], sizes[due], fortran))
    if bound < 1e16 and "e" not in str(np.float32(bound)):  # numpy before 2.3
        due = np.flatnonzero((sizes >= bound) & (sizes < 1e16))
        texts = texts.replaced(due, Texts.of_strings(values[due].astype("S32")))
    return texts


def as_spelled(singles: Array) -> Array:
    """The doubles that have the same shortest digits, so that 0.1 stays 0.1."""
    codes = numerals(singles).padded()
    doubles = codes.view(f"S{codes.shape[1]}")[:, 0].astype(np.float64)
    with np.errstate(invalid="ignore"):  # signalling NaNs are data too
        return np.where(np.isfinite(singles), doubles, singles)


def json_numbers(texts: Texts) -> Array | None:
    """The doubles that these numbers spell, or None unless JSON would spell them all so."""
    if (orjson := _orjson()) is None:
        return None
    run = joined(texts, b",")
    try:
        listed = orjson.loads(b"[%b]" % run.data[: max(0, run.lengths.sum() - 1)].tobytes())
    except orjson.JSONDecodeError:
        return None
    if len(listed) != len(texts):  # they had decimal commas
        return None
    signs = np.where(texts.data[texts.starts] == ord("-"), -1.0, 1.0)  # to JSON, -0 is an integer
    return np.asarray(np.copysign(np.fromiter(listed, np.float64, len(listed)), signs))


@cache
def _orjson() -> Any:
    try:
        import orjson
    except ImportError:  # it is not built for every Python
        return None
    return orjson


def _digits(values: Array) -> Texts:
    if (orjson := _orjson()) is None or not len(values):
        return Texts.of_strings(values.astype("S32"))
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    listed = orjson.dumps(native, option=orjson.OPT_SERIALIZE_NUMPY)
    data = np.frombuffer(b"".join([b",", memoryview(listed)[1:-1], b",", bytes(SLACK)]), np.uint8)
    commas = np.flatnonzero(data == ord(","))
    starts = commas[:-1] + 1
    return Texts(data, starts, commas[1:] - starts)


@cache
def _exponents(fortran: bool) -> Texts:
    return Texts.of([b"%c%+03d" % (b"eE"[fortran], power) for power in range(-324, 309)])


def _scientific(texts: Texts, sizes: Array, fortran: bool) -> Texts:
    """Numbers in any layout, as a digit, the other significant ones, and an exponent."""
    codes = texts.padded(int(texts.lengths.max()) + 1)
    ends, points = ((codes == ord("e")) | (codes == 0)).argmax(1), (codes == ord(".")).argmax(1)
    figures = (codes - np.uint8(ord("1")) < 9) & (np.arange(codes.shape[1]) < ends[:, None])
    first, stop = figures.argmax(1), codes.shape[1] - figures[:, ::-1].argmax(1)
    # The value lies within a factor of 2 of its first digit and a half, times the power of ten.
    leading = texts.data[texts.starts + first] - (ord("0") - 0.5)
    powers = np.rint(np.log10(sizes) - np.log10(leading)).astype(np.intp)
    cut = np.where((first < points) & (points < stop), points, stop)

    def span(start: Array, end: Array) -> Texts:
        return Texts(texts.data, texts.starts + start, (end - start).clip(0))

    marks = Texts.of([b".0" if fortran else b"", b"."])
    return joined(
        span(0 * first, (codes[:, 0] == ord("-")).astype(np.intp)),
        span(first, first + 1),
        marks[(stop > first + 1).astype(np.intp)],
        span(first + 1, cut),
        span(cut + 1, stop),
        _exponents(fortran)[powers + 324],
    )
