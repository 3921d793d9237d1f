"""A square on the sky as a section of an image, by astropy.wcs."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass

from fitsstream.core.errors import MisfitError, UsageError, needs_extra
from fitsstream.core.header import Header
from fitsstream.hdu.fitting import WithoutSky
from fitsstream.keywords.for_wcslib import WCSLIB_ERRORS, for_wcslib

with needs_extra("astropy", "cutout --sky"):
    from astropy import wcs
    from astropy.coordinates import Angle, BarycentricMeanEcliptic, SkyCoord
    from astropy.io import fits
    from astropy.units import UnitsError
    from astropy.wcs.utils import proj_plane_pixel_scales, wcs_to_celestial_frame


@dataclass(frozen=True, slots=True)
class Patch:
    """A square around an ICRS position, all in degrees."""

    ra: float
    dec: float
    size: float

    def section(self, header: Header, axes: tuple[int, ...]) -> list[str]:
        """A range for each axis, NAXIS1 first. The square is trimmed at the image's edges."""
        parts = ["*"] * len(axes)
        for axis, centre, scale in self._placed(for_wcslib(header), len(axes)):
            length = max(1, round(self.size / scale))
            first = math.ceil(centre - length / 2) + 1
            low, high = max(first, 1), min(first + length - 1, axes[axis])
            if low > high:
                raise MisfitError(
                    f"{self._name} lies outside the image, at pixel {centre + 1:.0f} of axis "
                    f"{axis + 1}, which has {axes[axis]}"
                )
            parts[axis] = f"{low}:{high}"
        return parts

    @property
    def _name(self) -> str:
        return f"RA {self.ra:.6g}, Dec {self.dec:.6g}"

    def _placed(self, header: Header, count: int) -> list[tuple[int, float, float]]:
        """For both celestial axes: its number and the centre's pixel from 0, and its scale."""
        with warnings.catch_warnings(action="ignore"):  # wcslib reports each thing that it mends
            try:
                whole = _world(header)
                numbers = sorted((whole.wcs.lng, whole.wcs.lat))
                if not whole.has_celestial or numbers[1] >= count:
                    raise WithoutSky("the image has no celestial coordinates")
                plane = whole if whole.naxis == 2 else whole.celestial
                centre = plane.world_to_pixel_values(*self._in_the_frame_of(plane))
                pixels, scales = list(map(float, centre)), proj_plane_pixel_scales(plane).tolist()
            except wcs.NoConvergence:
                pixels = scales = [math.nan]
            except WCSLIB_ERRORS as error:
                reason = str(error).strip().rpartition("\n")[2]
                raise MisfitError(f"its coordinates cannot place an RA and Dec: {reason}") from None
        if not all(map(math.isfinite, pixels + scales)) or not all(scales):
            raise MisfitError(f"{self._name} lies outside the image's projection")
        return list(zip(numbers, pixels, scales, strict=True))

    def _in_the_frame_of(self, plane: wcs.WCS) -> list[float]:
        """The centre in degrees, in the order of the two world axes."""
        kind, year = plane.wcs.lngtyp.strip(), plane.wcs.equinox
        if kind == "RA":
            frame = wcs_to_celestial_frame(plane)
        elif kind == "ELON":  # which astropy would take for RA, by its RADESYS
            era = "B" if plane.wcs.radesys.startswith("FK4") else "J"
            frame = BarycentricMeanEcliptic(equinox="J2000" if math.isnan(year) else f"{era}{year}")
        elif (frame := {"GLON": "galactic", "SLON": "supergalactic"}.get(kind)) is None:
            raise ValueError(f"{kind} is not a longitude on the fixed sky")
        place = SkyCoord(self.ra, self.dec, unit="deg").transform_to(frame).spherical
        degrees = [float(place.lon.degree), float(place.lat.degree)]
        return degrees if plane.wcs.lng < plane.wcs.lat else degrees[::-1]


def _world(header: Header) -> wcs.WCS:
    # astropy takes SIP only on a WCS of two axes.
    return wcs.WCS(
        fits.Header.fromstring(header.to_bytes()), naxis=2 if "A_ORDER" in header else None
    )


def parse_sky(text: str) -> Patch:
    """Read RA,DEC,SIZE. Plain numbers are degrees, and an RA with colons or blanks is hours."""
    parts = [part.strip() for part in text.split(",")]
    example = "such as 10.68,41.27,2arcmin or 00:42:44,+41:16:09,0.05"
    if len(parts) != 3:
        raise UsageError(f"cutout --sky: expected RA,DEC,SIZE, {example}, found {text!r}")
    hours = re.fullmatch(r"\d+[: ][\d:. ]+", parts[0])
    degrees = []
    for part, unit in zip(parts, ["hourangle" if hours else "deg", "deg", "deg"], strict=True):
        try:
            with warnings.catch_warnings(action="ignore"):
                degrees.append(float(Angle(part, unit).degree))
        except (ValueError, UnitsError):
            raise UsageError(f"cutout --sky: {part!r} is not an angle, {example}") from None
    ra, dec, size = degrees
    if not (0 <= ra <= 360 and -90 <= dec <= 90 and 0 < size <= 360):
        raise UsageError(
            "cutout --sky: RA runs from 0 to 360 degrees, DEC from -90 to 90, and SIZE from above "
            f"0 to 360, but they are {ra:g}, {dec:g} and {size:g}"
        )
    return Patch(ra, dec, size)
