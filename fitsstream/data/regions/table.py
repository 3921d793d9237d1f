"""A FITS REGION table: a row for each figure (Rots and McDowell, in the registry of conventions).

The figures of one component are intersected, and the components are united.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from fitsstream.core.errors import FormatError
from fitsstream.core.header import Header
from fitsstream.data.batch import Batch
from fitsstream.data.regions.figures import KINDS, Drawing, Figure, Size, Term, in_order
from fitsstream.data.regions.grids import keywords_of
from fitsstream.data.scaling import as_doubles
from fitsstream.data.schema import Column, Schema

# How many positions, sizes and angles a row has. A polygon has as many positions as it needs.
_COUNTS = {
    "field": (0, 0, 0),
    "point": (1, 0, 0),
    "line": (2, 0, 0),
    "polygon": (0, 0, 0),
    "rectangle": (2, 0, 1),
    "circle": (1, 1, 0),
    "ellipse": (1, 2, 1),
    "box": (1, 2, 1),
    "diamond": (1, 2, 1),
    "annulus": (1, 2, 0),
    "elliptannulus": (1, 4, 2),
    "boxannulus": (1, 4, 2),
    "sector": (1, 0, 2),
}
_Cell = list[float]


def region_in_table(header: Header, table: Batch, source: str) -> Drawing:
    schema = Schema.of(header)
    x, y, shape = (schema.find(name) for name in ("X", "Y", "SHAPE"))
    if x is None or y is None:
        raise FormatError("a region table needs the columns X and Y")
    if not len(table):
        raise FormatError("the region table has no shapes")
    names = table.column(shape.number - 1).tolist() if shape else ["POINT"] * len(table)
    *cells, components = (
        _cells(table, schema.find(name)) for name in ("X", "Y", "R", "ROTANG", "COMPONENT")
    )
    figures, differences = [], []
    for n, (name, *row) in enumerate(zip(names, *cells, strict=True), 1):
        name = str(name).strip()
        figures.append(_figure(name, f"row {n}", *row).checked())
        differences += [f"row {n}: {each}" for each in _misread(name, figures[-1], row[3])]

    if schema.find("COMPONENT") is None:
        terms = [Term([each._replace(inverted=False)], each.inverted) for each in figures]
        drawing = in_order(source, terms, differences)
    else:
        numbers = [str(cell) for cell in components]
        groups: dict[str, list[Figure]] = {}
        for number, figure in zip(numbers, figures, strict=True):
            groups.setdefault(number, []).append(figure)
        scattered = len(list(groupby(numbers))) > len(groups)
        if scattered or not all(each.inverted for _, *rest in groups.values() for each in rest):
            differences.append("the shapes of a component are intersected; CFITSIO unites them")
        drawing = Drawing(source, [Term(group) for group in groups.values()], differences)
    return drawing._replace(grid=keywords_of(header, x, y))


def _cells(table: Batch, column: Column | None) -> list[_Cell]:
    if column is None:
        return [[]] * len(table)
    if column.require().scaling is None or column.code in "CM":
        raise FormatError(f"the column {column.name} of a region table must hold numbers")
    values = table.column(column.number - 1)
    rows = values if column.in_heap else as_doubles(values)
    return [np.ravel(as_doubles(np.asanyarray(cell))).tolist() for cell in rows]


def _figure(name: str, place: str, xs: _Cell, ys: _Cell, radii: _Cell, turns: _Cell) -> Figure:
    word = name.removeprefix("!").strip().lower()
    if (kind := KINDS.get(word, "")) not in _COUNTS:
        raise FormatError(f"{place}: a region table cannot have the shape {name[:40]!r}")
    positions, sizes, angles = _COUNTS[kind]
    points = list(zip(xs, ys, strict=False))
    if kind != "sector":  # a turn may be left out, and one may serve for both outlines
        turns = [0 if np.isnan(each) or word == "rectangle" else each for each in turns or [0]] * 2
    elif word == "pie" and len(radii) > 1 and radii[1] > 0:  # CIAO's has radii
        kind, sizes = "panda", 2
    for title, cell, count in (("X and Y", points, positions), ("R", radii, sizes)):
        if len(cell) < count:
            raise FormatError(f"{place}: the {word} needs {count} of {title}, found {len(cell)}")
    if len(turns) < angles:
        raise FormatError(f"{place}: the {word} needs 2 of ROTANG, found {len(turns)}")
    points = _outline(points) if kind == "polygon" else points[:positions]
    if word == "rotrectangle":  # its corners are those before the turn
        (left, low), (right, high) = points
        kind, points = "box", [((left + right) / 2, (low + high) / 2)]
        radii, sizes = [abs(right - left), abs(high - low)], 2
    lengths = tuple(map(Size, radii[:sizes]))
    return Figure(kind, place, tuple(points), lengths, tuple(turns[:angles]), None, name[0] == "!")


def _outline(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """A polygon ends at a null, or where it comes back to its start."""
    for n, point in enumerate(points):
        if np.isnan(point).any() or (n and point == points[0]):
            return points[:n]
    return points


def _misread(name: str, figure: Figure, turns: _Cell) -> Iterator[str]:
    word = name.removeprefix("!")
    if word != word.strip().upper() or figure.kind in ("field", "line"):
        yield f"CFITSIO does not know the shape {word}, and misreads it"
    elif figure.kind in ("sector", "panda"):
        yield f"CFITSIO takes the angles of a {word} from R, not from ROTANG"
    elif word == "ROTRECTANGLE" and figure.angles[0]:
        yield "CFITSIO does not turn a ROTRECTANGLE"
    elif len(figure.angles) > max(len(turns), 1):
        yield f"CFITSIO takes the second angle of the {word} from the next row"
