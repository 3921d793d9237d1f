"""A name's row filter, for the brackets that apply it themselves."""

from __future__ import annotations

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.scaling import Array, split_nulls
from fitsstream.expr.program import RowProgram
from fitsstream.expr.values import Value


def require_test(program: RowProgram) -> None:
    if program.sample.kind != "logical" or program.sample.is_vector:
        found = "a vector" if program.sample.is_vector else program.sample.kind
        raise StageError(f"the row filter is {found}, not true or false")


def passing(verdicts: Value, count: int) -> Array:
    """The positions of the rows for which it is true, and not null."""
    truths, nulls = split_nulls(np.asanyarray(verdicts.as_column(count)))
    return np.flatnonzero(truths if nulls is None else truths & ~nulls)
