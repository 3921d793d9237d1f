"""A drawing, placed on the values of two columns.

As in DS9 and CFITSIO, a figure on the sky is drawn flat on the pixels, around the pixel where it
lies. Where that would give it another form, it is drawn on a small map of its own instead, and
each row is carried there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fitsstream.core.errors import MisfitError
from fitsstream.data.regions.areas import Area, Patch
from fitsstream.data.regions.figures import OWN_SKY, Drawing, Figure, Size
from fitsstream.data.regions.frames import Frame, compass, degrees_of, direction
from fitsstream.data.regions.grids import Grid, Plane, grid_of
from fitsstream.data.regions.shapes import Box, Shape, shape_of
from fitsstream.data.scaling import Array

_ONLY_CORNERS = ("point", "line", "polygon")
_ROUND = ("circle", "annulus")


class Placing:
    """`find_grid` is called only if a figure needs it. `columns` names them in messages."""

    def __init__(
        self, drawing: Drawing, find_grid: Callable[[], Grid | None], columns: str
    ) -> None:
        self.differences = list(drawing.differences)
        self._drawing, self._find_grid, self._columns = drawing, find_grid, columns
        patches = []
        with np.errstate(all="ignore"):
            for figures, excluded in drawing.terms:
                shapes = [self._placed(each) for each in figures if not each.inverted]
                holes = [self._placed(each) for each in figures if each.inverted]
                patches.append(Patch(shapes, holes, excluded))
        self.area = Area(patches)

    @cached_property
    def _grid(self) -> Grid | None:
        return self._find_grid()

    @cached_property
    def _other_grid(self) -> Plane | None:
        """The pixels that a table of figures was made for, if they are not the columns'."""
        theirs = None if self._drawing.grid is None else grid_of(self._drawing.grid)
        if theirs is None or self._grid is None or theirs.is_like(self._grid):
            return None
        if isinstance(theirs, Plane) and theirs.is_square and not theirs.is_mirrored:
            return theirs
        raise MisfitError(f"its pixels are not those of {self._columns}, and cannot be converted")

    def _is_turned_like(self, other: Plane) -> bool:
        grid = self._grid
        turn = grid.turn(grid.frame) if isinstance(grid, Plane) else 0
        return math.isclose(turn, other.turn(other.frame), abs_tol=1e-6)

    def _placed(self, figure: Figure) -> Shape:
        try:
            return self._shape(figure)
        except MisfitError as error:
            raise MisfitError(f"{self._drawing.source}, {figure.place}: {error.message}") from None

    def _note(self, figure: Figure, difference: str) -> None:
        if difference:
            self.differences.append(f"{figure.place}: {difference}")

    def _shape(self, figure: Figure) -> Shape:
        if figure.goes_round:
            self._note(figure, "CFITSIO takes a wedge of 360 degrees for one of none")
        if figure.is_flat:
            self._note(figure, f"CFITSIO takes the {figure.kind} of no width for an endless line")
        frame = None if figure.frame in (None, OWN_SKY) else Frame.named(figure.frame or "")
        if figure.points and (other := self._other_grid):
            figure, frame = _on_the_sky(figure, other, self._grid), other.frame
            self._note(figure, other.difference)
            if figure.kind == "rectangle" and not self._is_turned_like(other):
                self._note(figure, "CFITSIO does not turn a rectangle with the WCS")
        if figure.frame is None and not any(size.in_degrees for size in figure.sizes):
            sizes = [size.value for size in figure.sizes]
            return shape_of(figure.kind, figure.points, sizes, figure.angles)

        if (grid := self._grid) is None:
            raise MisfitError(
                f"the frame {figure.frame or 'of its sizes'} cannot be converted, since there are "
                f"no celestial coordinates (TCTYPn) for {self._columns}"
            )
        frame = frame or grid.frame
        self._note(figure, grid.difference)
        if frame != grid.frame:
            self._note(figure, f"{frame} is converted to {grid.frame}, which CFITSIO does not do")
        if isinstance(grid, Plane) and _keeps_its_form(figure, grid):
            return _flat(figure, frame, grid)
        if figure.frame is None:
            raise MisfitError("a size on the sky needs a position on the sky, or square pixels")
        self._note(figure, "the shape is true on the sky; CFITSIO draws it as if on square pixels")
        return _on_its_own_map(figure, frame, grid)


def _keeps_its_form(figure: Figure, plane: Plane) -> bool:
    unchanged_by_mirror = figure.kind in _ROUND or figure.frame is None
    is_true = plane.is_square and (unchanged_by_mirror or not plane.is_mirrored)
    return is_true or figure.kind in _ONLY_CORNERS


def _directions(figure: Figure, frame: Frame, grid: Grid) -> Array:
    first, second = np.transpose(figure.points)
    if figure.frame is None:
        return grid.to_sky(first, second)
    return frame.to(grid.frame, direction(first, second))


def _flat(figure: Figure, frame: Frame, plane: Plane) -> Shape:
    directions = _directions(figure, frame, plane)
    x, y = plane.to_pixels(directions) if figure.frame else np.transpose(figure.points)
    # Like CFITSIO, this measures a size from the centre towards the equator.
    longitude, latitude = degrees_of(directions[:, 0])
    lengths = np.array([size.value for size in figure.sizes])
    ends = latitude + (lengths if latitude < 0 else -lengths)
    end_x, end_y = plane.to_pixels(direction(np.full(len(ends), longitude), ends))
    in_degrees = [size.in_degrees for size in figure.sizes]
    sizes = np.where(in_degrees, np.hypot(end_x - x[0], end_y - y[0]), lengths)
    if not (np.abs([*x, *y, *sizes]) < 1e100).all() or (lengths[in_degrees] > 180).any():
        advice = "; a size with no unit is in degrees" * bool(np.isfinite(x).all())
        raise MisfitError(f"the {figure.kind} reaches beyond the columns' projection{advice}")
    turn = plane.turn(frame) if figure.frame and figure.angles else 0
    points = list(zip(x.tolist(), y.tolist(), strict=True))
    return shape_of(figure.kind, points, sizes.tolist(), [each + turn for each in figure.angles])


def _on_its_own_map(figure: Figure, frame: Frame, grid: Grid) -> Shape:
    in_pixels = figure.kind in ("point", "line") or not all(s.in_degrees for s in figure.sizes)
    if in_pixels and grid.scale is None:
        raise MisfitError(f"the {figure.kind} is measured in pixels, and the columns are degrees")
    longitude, latitude = map(float, degrees_of(_directions(figure, frame, grid).mean(axis=1)))
    scale = grid.scale or 1
    # TAN keeps great circles straight, and ARC keeps distances from the centre.
    code = "TAN" if len(figure.points) > 1 else "ARC"
    plane = Plane(grid.frame, code, compass(longitude, latitude), (0, 0), np.diag([-scale, scale]))
    (left, right, low, high), test = _flat(figure, frame, plane)

    def holds(x: Array, y: Array) -> Array:
        x, y = plane.to_pixels(grid.to_sky(x, y))
        return (x >= left) & (x <= right) & (y >= low) & (y <= high) & test(x, y)

    reach = math.hypot(max(-left, right), max(-low, high))
    return Shape(Box() if grid.scale else Box(low=latitude - reach, high=latitude + reach), holds)


def _on_the_sky(figure: Figure, plane: Plane, grid: Grid | None) -> Figure:
    """A figure that is in the pixels of this plane. Like CFITSIO, this measures sizes along y."""
    x, y = np.transpose(figure.points)
    directions = plane.to_sky(x, y)
    lengths = np.array([size.value for size in figure.sizes])
    ends = plane.to_sky(np.full(len(lengths), x[0]), y[0] + lengths)
    chords = np.linalg.norm(ends - directions[:, :1], axis=0)
    sizes = [Size(each, True) for each in np.degrees(2 * np.arcsin(chords / 2)).tolist()]
    if isinstance(grid, Plane) and grid.is_square and grid.frame == plane.frame:
        offsets = np.subtract(grid.to_pixels(ends), grid.to_pixels(directions[:, :1]))
        sizes = [Size(each) for each in np.hypot(*offsets).tolist()]
    turn = plane.turn(plane.frame)
    return figure._replace(
        points=tuple(zip(*(each.tolist() for each in degrees_of(directions)), strict=True)),
        sizes=tuple(sizes),
        angles=tuple(each - turn for each in figure.angles),
        frame=OWN_SKY,
    )
