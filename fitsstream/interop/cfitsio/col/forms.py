"""The TFORM of a column that `[col NAME(TYPE) = ...]` computes."""

from __future__ import annotations

import math

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard
from fitsstream.core.tform import BinaryForm, ascii_form, binary_form
from fitsstream.data.encode import describe, describe_ascii, set_column_cards
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import NUMBER_TYPES, Column
from fitsstream.expr.program import RowProgram
from fitsstream.expr.values import Value
from fitsstream.keywords.rules import Warn

# CFITSIO's own letters, for the types that FITS stores with an offset.
_OFFSET_TYPES = {"S": "i1", "U": "u2", "V": "u4", "W": "u8"}


def suits(old: Column, sample: Value, tform: str | None, warn: Warn) -> bool:
    """Whether new values go into a column as it is stored, which is CFITSIO's way."""
    if old.in_heap or sample.offsets is not None or (old.code == "A") != (sample.kind == "text"):
        return False
    if tform is None:
        return True
    stated = binary_form(tform) if isinstance(old.form, BinaryForm) else ascii_form(tform)
    if stated == old.form or tform.upper() == old.code:
        return True
    warn(
        "cfitsio-differs", f"{old.label} becomes {tform}; CFITSIO ignores an old column's new type"
    )
    return False


def describe_result(
    header: Header, n: int, name: str, program: RowProgram, tform: str | None, warn: Warn
) -> int | None:
    """Write the keywords of a new column.

    Short and unsigned integers have no value to spare for nulls that may never come. For them, the
    result is the TNULL to declare if any do.
    """
    sample, values = program.sample, program.sample.as_column(0)
    if tform is None and program.is_real_in_cfitsio:
        warn("cfitsio-differs", f"{name} is a column of exact integers; CFITSIO makes it of reals")
    if header["XTENSION"] == "TABLE":
        natural = "D24.16" if sample.kind == "real" else None
        describe_ascii(header, n, name, values, tform or natural)
        return None
    if tform is None and sample.bits:
        tform = "X"
    if tform is None or not isinstance(values, np.ndarray):
        describe(header, n, name, values, tform)
        return None

    count, letter = tform[: -len(tform.lstrip("0123456789")) or None], tform.lstrip("0123456789")
    offset_type = _OFFSET_TYPES.get(letter.upper())
    form = BinaryForm(int(count or 1), "J") if offset_type else binary_form(tform)
    if form is None or form.descriptor or (form.code == "A") != (sample.kind == "text"):
        raise StageError(f"col: {name} is {sample.kind}, which cannot be stored as {tform!r}")
    if form.code == "A":
        describe(header, n, name, values, tform if count else None)
        return None
    shape = values.shape[1:]
    if count and form.repeat != math.prod(shape):
        shape = (form.repeat,)
    dtype = np.dtype(offset_type) if offset_type else NUMBER_TYPES.get(form.code, np.dtype(bool))
    describe(header, n, name, np.zeros((0, *shape), dtype), "X" if form.code == "X" else None)
    if len(shape) < 2:
        discard(header, f"TDIM{n}")
    if dtype.kind not in "iu" or (sample.kind != "real" and sample.nulls is None):
        return None
    null = Scaling.for_type(dtype, nullable=True).null
    if dtype.itemsize < 4 or offset_type:
        return null
    set_column_cards(header, n, {"TNULL": null})
    return None
