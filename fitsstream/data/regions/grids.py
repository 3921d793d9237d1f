"""Where the values of two columns lie on the sky (section 8 of the standard, and its table 22).

The projections of X-ray and most other event lists are worked out here. Any other is astropy's.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable

import numpy as np

from fitsstream.core.errors import MisfitError, needs_extra
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.data.regions.frames import Frame, compass, degrees_of, direction
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column
from fitsstream.keywords.for_wcslib import WCSLIB_ERRORS, for_wcslib
from fitsstream.keywords.pixel_lists import pixel_list_cards

_Radial = Callable[[Array], Array]
# The distance in the plane for an angle from the centre, and the way back; both in radians.
_ZENITHAL: dict[str, tuple[_Radial, _Radial]] = {
    "TAN": (lambda a: np.where(a < np.pi / 2, np.tan(a), np.nan), np.arctan),
    "SIN": (lambda a: np.where(a <= np.pi / 2, np.sin(a), np.nan), np.arcsin),
    "ARC": (lambda a: a, lambda r: np.where(r <= np.pi, r, np.nan)),
    "STG": (lambda a: 2 * np.tan(a / 2), lambda r: 2 * np.arctan(r / 2)),
    "ZEA": (lambda a: 2 * np.sin(a / 2), lambda r: 2 * np.arcsin(r / 2)),
}
_UNITS = {"arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6, "rad": 180 / math.pi}
_UNITS |= dict.fromkeys(("", "deg", "degree"), 1)
_LONGITUDE, _LATITUDE = r"RA--|.LON|..LN|LONG", r"DEC-|.LAT|..LT|NPOL"
_SUFFIX = r"(?:_\w+|J2000|DEG)?"
_IN_DEGREES = {"RA--": f"RA{_SUFFIX},DEC?{_SUFFIX}", "GLON": "L,B|LII,BII|GLON,GLAT"}


class Grid:
    """Two columns that hold a longitude and a latitude themselves, in degrees."""

    scale: float | None = None
    """The degrees in a pixel, where there are pixels."""
    origin: tuple[float, float] = (0, 0)
    """The reference pixel."""
    difference = ""
    """How CFITSIO reads the keywords, if in another way."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def is_like(self, other: Grid) -> bool:
        """Whether a pixel is the same place in both."""
        x, y = np.array([[0.0, 1, 0, 100], [0, 0, 1, 100]]) + np.array(self.origin)[:, None]
        most = 1e-6 * math.radians(self.scale or 1) + 1e-15
        return np.allclose(self.to_sky(x, y), other.to_sky(x, y), 0, most, equal_nan=True)

    def to_sky(self, x: Array, y: Array) -> Array:
        return direction(x, y)


class Plane(Grid):
    """A zenithal projection. `matrix` takes pixels to degrees east and north."""

    scale: float

    def __init__(
        self, frame: Frame, code: str, axes: Array, origin: tuple[float, float], matrix: Array
    ) -> None:
        super().__init__(frame)
        self.code, self.axes, self.origin, self.matrix = code, axes, origin, matrix
        (a, b), (c, d) = matrix.tolist()
        self.scale = math.sqrt(abs(a * d - b * c))
        if not 1e-30 < self.scale < 1e30:
            raise MisfitError("the columns' WCS gives their pixels no usable size")
        self.is_mirrored = a * d - b * c > 0
        skew = math.hypot(a - d, b + c) if self.is_mirrored else math.hypot(a + d, b - c)
        self.is_square = skew < 1e-4 * self.scale
        self._inverse = np.array([[d, -b], [-c, a]]) / (a * d - b * c)

    def to_sky(self, x: Array, y: Array) -> Array:
        east, north = np.radians(self.matrix @ np.stack([x - self.origin[0], y - self.origin[1]]))
        radius = np.hypot(east, north)
        angle = _ZENITHAL[self.code][1](radius)
        factor = np.where(radius == 0, 1, np.sin(angle) / radius)
        return np.asarray(self.axes.T @ np.stack([east * factor, north * factor, np.cos(angle)]))

    def to_pixels(self, vectors: Array) -> tuple[Array, Array]:
        """NaN for what the projection does not show."""
        east, north, out = self.axes @ vectors
        sine = np.hypot(east, north)
        radius = _ZENITHAL[self.code][0](np.arctan2(sine, out))
        factor = np.degrees(radius / np.maximum(sine, 1e-300))
        x, y = self._inverse @ np.stack([east * factor, north * factor])
        return x + self.origin[0], y + self.origin[1]

    def turn(self, frame: Frame) -> float:
        """The angle from the y axis to a frame's north, at the reference pixel as in DS9."""
        north = np.array([0.0, 1.0])
        if frame != self.frame:
            longitude, latitude = degrees_of(self.frame.to(frame, self.axes[2]))
            north = self.axes[:2] @ frame.to(self.frame, direction(longitude, latitude + 1e-4))
        x, y = self._inverse @ north
        return math.degrees(math.atan2(-x, y))


class _ByAstropy(Grid):
    def __init__(self, frame: Frame, keywords: Header) -> None:
        super().__init__(frame)
        code = text(keywords, "CTYPE1")[5:]
        with needs_extra("astropy", f"a region on the sky of a {code} projection"):
            from astropy import wcs
            from astropy.io import fits
        try:
            with warnings.catch_warnings(action="ignore"):  # wcslib reports all that it mends
                self._world = wcs.WCS(fits.Header.fromstring(keywords.to_bytes()), naxis=2)
                self.scale = math.sqrt(wcs.utils.proj_plane_pixel_area(self._world))
        except WCSLIB_ERRORS as error:
            reason = str(error).strip().rpartition("\n")[2]
            raise MisfitError(f"the columns' WCS cannot be used: {reason}") from None
        self.origin = keywords.get("CRPIX1", 0), keywords.get("CRPIX2", 0)
        self.difference = f"CFITSIO has only an older form of the {code} projection, if any"

    def to_sky(self, x: Array, y: Array) -> Array:
        world = self._world.wcs_pix2world(x, y, 1)
        return direction(world[self._world.wcs.lng], world[self._world.wcs.lat])


def keywords_of(header: Header, x: Column, y: Column) -> Header:
    """The WCS of two columns, as that of an image whose pixel numbers are their values."""
    cards = pixel_list_cards(header, [x.number, y.number])
    cards += [
        header.card(key) for key in ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH") if key in header
    ]
    return Header(cards)


def grid_of_columns(header: Header, x: Column, y: Column) -> Grid | None:
    keywords = keywords_of(header, x, y)
    if grid := grid_of(keywords):
        return grid
    for kind, names in _IN_DEGREES.items():
        in_degrees = all(_unit(each.unit) == 1 for each in (x, y))
        if in_degrees and re.fullmatch(names, f"{x.name},{y.name}".upper()):
            return Grid(_frame(kind, for_wcslib(keywords)))
    return None


def grid_of(keywords: Header) -> Grid | None:
    """None unless the two axes are a projection of the sky."""
    types = [text(keywords, f"CTYPE{i}").upper() for i in (1, 2)]
    along, up = (1, 2) if re.match(_LONGITUDE, types[0]) else (2, 1)
    code = types[0][5:]
    if not (code and re.match(_LONGITUDE, types[along - 1]) and re.match(_LATITUDE, types[up - 1])):
        return None
    keywords = for_wcslib(keywords)
    frame = _frame(types[along - 1][:4], keywords)
    has_parameters = any(card.keyword.startswith("PV") and card.value for card in keywords.cards)
    if code not in _ZENITHAL or code != types[1][5:] or has_parameters:
        return _ByAstropy(frame, keywords)

    units = [_unit(text(keywords, f"CUNIT{i}")) for i in (along, up)]
    if not all(units):
        names = " and ".join(text(keywords, f"CUNIT{i}") for i in (1, 2))
        raise MisfitError(f"the columns' WCS is in {names}, which are not angles")
    centre = [
        keywords.get(f"CRVAL{i}", 0) * unit for i, unit in zip((along, up), units, strict=True)
    ]
    matrix = _matrix(keywords, along, up) * np.array(units)[:, None]
    pole = keywords.get("LONPOLE", 0 if centre[1] >= 90 else 180)
    origin = keywords.get("CRPIX1", 0), keywords.get("CRPIX2", 0)
    plane = Plane(frame, code, compass(*centre), origin, _rotation(180 - pole) @ matrix)
    theirs = _by_crota(keywords, 1, 2)
    if along != 1 or not np.allclose(plane.matrix, theirs, rtol=0, atol=1e-9 * plane.scale):
        plane.difference = "CFITSIO misreads a WCS that is not of TCDLTn and TCROTn in degrees"
    return plane


def _unit(name: str) -> float:
    """In degrees; 0 if it is not an angle. Some missions give the pixel's own unit."""
    name = name.lower().removesuffix("s") if name != "mas" else name
    return 1 if name in ("pix", "pixel") else _UNITS.get(name.removesuffix("ian"), 0)


def _rotation(degrees: float) -> Array:
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def _by_crota(keywords: Header, along: int, up: int) -> Array:
    steps = np.diag([float(keywords.get(f"CDELT{i}", 1)) for i in (1, 2)])
    return _rotation(keywords.get(f"CROTA{up}", 0)) @ steps[[along - 1, up - 1]]


def _matrix(keywords: Header, along: int, up: int) -> Array:
    """Its rows are for longitude and latitude. PC comes before CD, and both before CROTA."""
    for root in ("PC", "CD"):
        if any(f"{root}{i}_{j}" in keywords for i in (1, 2) for j in (1, 2)):
            is_pc, rows = root == "PC", []
            for i in (along, up):
                step = keywords.get(f"CDELT{i}", 1) if is_pc else 1
                rows.append(
                    [step * keywords.get(f"{root}{i}_{j}", is_pc and i == j) for j in (1, 2)]
                )
            return np.array(rows, float)
    return _by_crota(keywords, along, up)


def _frame(kind: str, keywords: Header) -> Frame:
    """Section 8.3 has the defaults."""
    year = keywords.get("EQUINOX") or keywords.get("EPOCH")
    system = (text(keywords, "RADESYS") or text(keywords, "RADECSYS")).lower()
    system = system or ("icrs" if not year else "fk4" if year < 1984 else "fk5")
    if kind == "RA--":
        default = Frame.named(system)
        return default if system == "icrs" or not year else default._replace(equinox=year)
    if kind == "ELON":
        return Frame("ecliptic", year or 2000)
    return Frame("galactic" if kind == "GLON" else kind)
