"""Frames on the sky, and directions as unit vectors, which have their three parts first."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fitsstream.core.errors import MisfitError
from fitsstream.data.scaling import Array

# From FK4 at B1950 to FK5 at J2000 (Murray 1989), and the part of aberration that FK4 includes.
_FROM_FK4 = (
    (0.9999256794957, -0.0111814832205, -0.0048590038154),
    (0.0111814832392, 0.9999374848933, -0.0000271625947),
    (0.0048590037723, -0.0000271702937, 0.9999881946024),
)
_E_TERMS = (-1.62557e-6, -0.31919e-6, -0.13843e-6)
_OBLIQUITY = 23.4392911


def direction(longitude: Any, latitude: Any) -> Array:
    along, up = np.radians(longitude), np.radians(latitude)
    return np.stack([np.cos(up) * np.cos(along), np.cos(up) * np.sin(along), np.sin(up)])


def degrees_of(vectors: Array) -> tuple[Array, Array]:
    x, y, z = vectors
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def compass(longitude: float, latitude: float) -> Array:
    """The directions east, north and outward at a place, as rows."""
    east, north = direction(longitude + 90, 0), direction(longitude, latitude + 90)
    return np.stack([east, north, direction(longitude, latitude)])


def _turned(*turns: tuple[int, float]) -> Array:
    """The matrix that gives a vector in new axes. Each turn is about one axis, in degrees."""
    matrix = np.eye(3)
    for axis, degrees in turns:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        matrix = np.roll([[1, 0, 0], [0, cos, sin], [0, -sin, cos]], axis, (0, 1)) @ matrix
    return matrix


class Frame(NamedTuple):
    """ICRS counts as FK5 at 2000, as it does in CFITSIO. They are within 0.03 arcseconds."""

    name: str
    equinox: float = 2000

    @classmethod
    def named(cls, name: str) -> Frame:
        """That of a word in a region file."""
        return cls("fk5" if name == "icrs" else name, 1950 if name == "fk4" else 2000)

    def __str__(self) -> str:
        return self.name if self == Frame.named(self.name) else f"{self.name} of {self.equinox:g}"

    def to(self, other: Frame, vectors: Array) -> Array:
        if self == other:
            return vectors
        mine, theirs = self._from_j2000(), other._from_j2000()
        if mine is None or theirs is None:
            raise MisfitError(f"the frame {self} cannot be converted to the columns', {other}")
        vectors = theirs @ mine.T @ (_aberrated(vectors, -1) if self.name == "fk4" else vectors)
        return _aberrated(vectors, 1) if other.name == "fk4" else vectors

    def _from_j2000(self) -> Array | None:
        if self.name == "fk5" and 1000 <= self.equinox <= 3000:
            t = (self.equinox - 2000) / 100  # the IAU's precession of 1976, in arcseconds
            zeta = t * (2306.2181 + t * (0.30188 + t * 0.017998))
            z = t * (2306.2181 + t * (1.09468 + t * 0.018203))
            theta = t * (2004.3109 - t * (0.42665 + t * 0.041833))
            return _turned((2, -zeta / 3600), (1, theta / 3600), (2, -z / 3600))
        if self == Frame("galactic"):
            return _turned((2, 192.859481), (1, 90 - 27.128251), (2, 180 - 122.93192))
        if self == Frame("ecliptic"):
            return _turned((0, _OBLIQUITY))
        return np.transpose(_FROM_FK4) if self == Frame("fk4", 1950) else None


def _aberrated(vectors: Array, sign: int) -> Array:
    moved = (vectors.T + sign * np.array(_E_TERMS)).T
    return np.asarray(moved / np.linalg.norm(moved, axis=0))
