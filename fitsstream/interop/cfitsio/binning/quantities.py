"""What an axis or the weight of `[bin]` reads from each row: a column, or an expression."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace

from fitsstream.core.errors import FitsError, MisfitError, StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import Column, Schema
from fitsstream.expr.program import RowProgram
from fitsstream.expr.syntax import Expression
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import wildcard_match
from fitsstream.stages.expressions import caution, parsed

_STORED_RANGES = {"B": (0, 2**8 - 1), "I": (-(2**15), 2**15 - 1), "J": (-(2**31), 2**31 - 1)}


@dataclass(frozen=True, slots=True)
class Quantity:
    name: str
    elements: int
    """How many values it has in each row."""
    is_integer: bool
    """To CFITSIO, which lays other pixels over integers than over reals."""
    column: Column | None = None
    program: RowProgram | None = None

    @property
    def label(self) -> str:
        return self.column.label if self.column else self.name or "an expression"

    @property
    def identity(self) -> tuple[int, str, str]:
        """Its number, name and unit. An expression has only a name."""
        column = self.column
        return (column.number, column.name, column.unit) if column else (0, self.name, "")

    @property
    def null_read_as(self) -> float | None:
        """The number that CFITSIO counts in place of a null, if this is a column of integers."""
        column = self.column
        if column is None or column.scaling is None or column.code not in "BIJK":
            return None
        if (written := column.null_text) is not None:
            return float(written) if re.fullmatch(r"\s*[-+]?[0-9]+\s*", written) else -(2.0**63)
        return None if (null := column.scaling.null) is None else float(null or -(2**63))


def default_name(header: Header, position: int) -> str:
    """The column for an axis that names none."""
    preferred = text(header, "CPREF").split(",")[position : position + 1]
    return "".join(preferred).strip() or "XYZT"[position]


def column_quantity(schema: Schema, name: str) -> Quantity:
    column = _column(schema, name).require()
    if column.scaling is None or column.code in "CM":
        raise MisfitError(f"{column.label} does not hold real numbers")
    if column.in_heap:
        raise MisfitError(f"{column.label} varies in length")
    return Quantity(column.name, math.prod(column.shape), _fits_32_bits(column), column=column)


def _column(schema: Schema, name: str) -> Column:
    """By its name, its number, or a pattern that only it fits."""
    if found := schema.find(name):
        return found
    if numbered := re.fullmatch(r"#?([0-9]{1,9})", name):
        if not 1 <= int(numbered[1]) <= len(schema.columns):
            raise MisfitError(f"no column {name}: the table has {len(schema.columns)}")
        return schema.columns[int(numbered[1]) - 1]
    fitting = [each for each in schema.columns if _fits_pattern(each.name.upper(), name.upper())]
    if fitting[1:]:
        raise MisfitError(f"{name} fits both {fitting[0].name} and {fitting[1].name}")
    return fitting[0] if fitting else schema[name]


def _fits_pattern(name: str, pattern: str) -> bool:
    """Beside `*` and `?`, there is `#` for a run of digits."""
    marked = re.sub("[0-9]+", "#", name)
    return wildcard_match(name, pattern) or ("#" in pattern and wildcard_match(marked, pattern))


def _fits_32_bits(column: Column) -> bool:
    """Whether all that it could hold, once scaled, are integers of 32 bits, signed or not."""
    assert column.scaling is not None
    scale, zero, code = column.scaling.scale, column.scaling.zero, column.code
    if code == "I" and column.scaling.stored.itemsize == 8 and column.width > 4:  # in ASCII
        code = "J"
    if code not in _STORED_RANGES or scale % 1 or zero % 1 or zero > 2**31:
        return False
    low, high = sorted(zero + scale * each for each in _STORED_RANGES[code])
    return (low >= -(2**31) and high < 2**31) or (low >= 0 and high < 2**32)


async def expression_quantity(hdu: AsyncHDU, schema: Schema, name: str, given: str) -> Quantity:
    expression = await parsed(given, hdu)
    program = RowProgram(expression, hdu.header, schema)
    kind, sample = program.sample.kind, program.sample
    if kind not in ("integer", "real", "logical"):
        raise StageError(f"bin: {given} is {kind}, not a number")
    if sample.offsets is not None:
        raise StageError(f"bin: {given} varies in length")
    caution(expression, hdu)
    is_integer = kind != "real" and not _is_real_to_cfitsio(expression, hdu.header, schema)
    return Quantity(name, math.prod(sample.data.shape[1:]), is_integer, program=program)


def _is_real_to_cfitsio(expression: Expression, header: Header, schema: Schema) -> bool:
    """Its calculator reads 64-bit integers as reals, and most of those that have a TZERO."""

    def as_read(column: Column) -> Column:
        scaling = column.scaling
        if scaling is None or (column.code != "K" and scaling.zero in (0, 2**15)):
            return column
        return replace(column, scaling=Scaling(scaling.stored, scale=0.5))

    reread = replace(schema, columns=tuple(map(as_read, schema.columns)))
    try:
        return reread != schema and RowProgram(expression, header, reread).sample.kind == "real"
    except FitsError:  # such as a test of bits, which CFITSIO then refuses
        return False
