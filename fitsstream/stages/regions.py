"""`region` and `regfilter`: the rows that lie in a region."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from fitsstream.core.errors import MisfitError, UsageError
from fitsstream.data.batch import Batch
from fitsstream.data.intervals import holds_one_number
from fitsstream.data.regions.figures import Drawing
from fitsstream.data.regions.grids import grid_of_columns
from fitsstream.data.regions.placing import Placing
from fitsstream.data.scaling import Array, as_doubles
from fitsstream.data.schema import TABULAR, Column, Schema
from fitsstream.expr.outside import Argument, Bound, Call
from fitsstream.expr.values import elementwise
from fitsstream.hdu.fitting import WrongKind
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.view import AsyncHDU
from fitsstream.stages.region_files import is_region, read_region


def column_pair(given: str, what: str) -> list[str]:
    names = re.split(r"\s*,\s*" if "," in given else r"\s+", given.strip())
    if len(names) != 2 or not all(names):
        raise UsageError(f"{what}: expected two columns, such as X,Y, found {given!r}")
    return names


def _placed(drawing: Drawing, hdu: AsyncHDU, columns: Sequence[Column]) -> Placing:
    """On the WCS of two columns, or on none."""
    if drawing.caution:
        hdu.warn("region-order", f"{drawing.source}, {drawing.caution}")
    if len(columns) != 2:
        unknown = "these expressions; name their two columns last, as in 'X,Y'"
        return Placing(drawing, lambda: None, unknown)
    names = " and ".join(column.name for column in columns)
    return Placing(drawing, lambda: grid_of_columns(hdu.header, *columns), names)


def row_test(
    drawing: Drawing, hdu: AsyncHDU, schema: Schema, names: Sequence[str]
) -> Callable[[Batch], Array]:
    """For the stage."""
    is_named = isinstance(hdu, GivenHDU) and hdu._kin.chosen
    if is_region(hdu.header) and not is_named:
        raise WrongKind("a table that is itself a region must be named")
    columns = [schema[name].require() for name in names]
    for column in columns:
        if not holds_one_number(column):
            raise MisfitError(f"the column {column.name} must hold one number in each row")
    area = _placed(drawing, hdu, columns).area
    return lambda batch: area.holds(*(as_doubles(batch.column(c.number - 1)) for c in columns))


async def bind(call: Call, hdu: AsyncHDU) -> Bound:
    file, schema = call.text(0).strip(), Schema.of(hdu.header) if hdu.kind in TABULAR else None
    if not file:
        raise UsageError("regfilter needs the name of a region file")
    columns = _wcs_columns(call, schema)
    drawing = await hdu._input.runtime.offload(read_region, file, abandon=True)
    placing = _placed(drawing, hdu, columns)
    if differences := placing.differences:
        more = f" (and {len(differences) - 3} more)" * (len(differences) > 3)
        hdu.warn("cfitsio-differs", f"{file}, {'; '.join(differences[:3])}{more}")

    def holds(x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(np.asarray(x, np.float64), np.asarray(y, np.float64))
        return placing.area.holds(x.ravel(), y.ravel()).reshape(x.shape)

    return Bound(elementwise(holds), [1, 2] if call.arguments[1:] else ["X", "Y"])


def _wcs_columns(call: Call, schema: Schema | None) -> list[Column]:
    """Those that the call names; or else the one that each coordinate is made from."""
    named = call.text(3).strip()
    if named or not call.arguments[1:]:
        if schema is None:
            raise MisfitError("an image has no columns for regfilter; give it two coordinates")
        return [schema[name] for name in column_pair(named or "X,Y", "regfilter")]
    found = [_columns_in(argument, schema) for argument in call.arguments[1:3] if schema]
    return [only for each in found if len(each) == 1 for only in each]


def _columns_in(argument: Argument, schema: Schema) -> list[Column]:
    columns = (schema.find(each.text.strip("$")) for each in argument if each.kind == "name")
    return list({column.number: column for column in columns if column}.values())
