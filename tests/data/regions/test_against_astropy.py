"""What the `regions` package writes, and the sky as astropy has it."""

import random

import numpy as np
import pytest
import regions
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from fitsstream.stages import region
from tests.data.regions.events import by_regfilter, events, kept, scattered, sky

X, Y = scattered()
POINTS = regions.PixCoord(X - 1, Y - 1)  # the package counts from 0
AS_IN_AN_IMAGE = {"TCTYP": "CTYPE", "TCRVL": "CRVAL", "TCDLT": "CDELT", "TCRPX": "CRPIX"}
AS_IN_AN_IMAGE |= {"TCROT": "CROTA", "TCUNI": "CUNIT", "TPC": "PC", "TCD": "CD", "LONP1": "LONPOLE"}


def world_of(cards):
    def renamed(key):
        old = next((each for each in AS_IN_AN_IMAGE if key.startswith(each)), "")
        return AS_IN_AN_IMAGE.get(old, "") + key.removeprefix(old)

    return WCS({renamed(key): value for key, value in cards.items()})


def shapes(rng):
    centre = regions.PixCoord(rng.uniform(15, 50), rng.uniform(15, 50))
    a, b, wide, high = (rng.uniform(*each) for each in [(3, 9), (3, 9), (12, 30), (12, 30)])
    angle = rng.uniform(0, 360) * u.deg
    corners = regions.PixCoord(*([rng.uniform(0, 64) for _ in range(7)] for _ in "xy"))
    return [
        regions.CirclePixelRegion(centre, wide),
        regions.EllipsePixelRegion(centre, wide, high, angle),
        regions.RectanglePixelRegion(centre, wide, high, angle),
        regions.CircleAnnulusPixelRegion(centre, a, wide),
        regions.PolygonPixelRegion(corners),
        regions.EllipseAnnulusPixelRegion(centre, a, wide, b, high, angle),
        regions.RectangleAnnulusPixelRegion(centre, a, wide, b, high, angle),
    ]


def rows(inside):
    assert 0 < inside.sum() < len(inside)
    return np.flatnonzero(inside).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_shapes_in_pixels(seed, tmp_path):
    for shape in shapes(random.Random(seed)):
        shape.write(path := str(tmp_path / "a.reg"), overwrite=True)
        assert kept(events(X, Y), region(path)) == (rows(shape.contains(POINTS)), [])


def test_shapes_in_a_table(tmp_path):
    """The package writes a table's positions as it holds them."""
    for shape in shapes(random.Random(3))[:5]:
        shape.write(path := str(tmp_path / "a.fits"), overwrite=True)
        assert kept(events(X - 1, Y - 1), region(path)) == (rows(shape.contains(POINTS)), [])


@pytest.mark.parametrize("frame", ["icrs", "fk5", "fk4", "galactic", "barycentricmeanecliptic"])
def test_shapes_on_the_sky(frame, tmp_path):
    """The package counts angles in the frame of a WCS, so it gets a map of the region's frame."""
    rng, path = random.Random(frame), tmp_path / "a.reg"
    cards = sky(rng.uniform(0, 360), rng.uniform(-60, 60), turn=rng.uniform(0, 360))
    data, world = events(X, Y, cards), world_of(cards)
    centre, stars = (
        world.pixel_to_world(x, y).transform_to(frame).spherical
        for x, y in [(31.5, 31.5), POINTS.xy]
    )
    chart = world_of(sky(centre.lon.deg, centre.lat.deg))
    x, y = chart.wcs_world2pix(stars.lon.deg, stars.lat.deg, 0)
    for shape in shapes(rng):
        text = shape.to_sky(chart).serialize("ds9")
        path.write_text(text.replace("icrs", frame.removeprefix("barycentricmean")))
        slack = (-0.01, 0.01)  # 0.036 arcseconds, for ICRS counts as FK5
        nearby = [shape.contains(regions.PixCoord(x + i, y + j)) for i in slack for j in slack]
        ours = set(kept(data, region(path))[0])
        assert set(rows(np.all(nearby, 0))) <= ours <= set(rows(np.any(nearby, 0)))


GRIDS = {code: sky(code=code) for code in ["TAN", "SIN", "ARC", "STG", "ZEA", "CAR", "AIT"]}
GRIDS |= {
    "pole": sky(10, 90),
    "hour 0": sky(0.001, -30),
    "oblong": sky() | {"TCDLT1": -0.0017},
    "mirrored": sky() | {"TCDLT1": 0.001},
    "PC": sky() | {"TPC1_1": 0.6, "TPC1_2": 0.8, "TPC2_1": -0.8, "TPC2_2": 0.6},
    "CD": sky() | {"TCD1_1": -0.001, "TCD1_2": 0.0004, "TCD2_2": 0.001},
    "LONPOLE": sky() | {"LONP1": 140.0},
    "latitude first": sky(columns=(2, 1)),
    "arcmin": sky(5000, 1300, step=0.06) | {"TCUNI1": "arcmin", "TCUNI2": "arcmin"},
    "galactic": sky() | {"TCTYP1": "GLON-TAN", "TCTYP2": "GLAT-TAN"},
    "B1950": sky() | {"EQUINOX": 1950.0},
    "J1975": sky() | {"EQUINOX": 1975.0, "RADESYS": "FK5"},
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_circle_is_round_on_the_sky_whatever_the_wcs(name, tmp_path):
    world = world_of(GRIDS[name])
    centre = world.pixel_to_world(20, 40).icrs
    (path := tmp_path / "a.reg").write_text(f'icrs;circle({centre.ra.deg},{centre.dec.deg},60")')
    beyond = world.pixel_to_world(X - 1, Y - 1).separation(centre).arcsec - 60
    ours = set(by_regfilter(events(X, Y, GRIDS[name]), path)[0])
    assert set(rows(beyond < -0.04)) <= ours <= set(rows(beyond < 0.04))  # ICRS counts as FK5


@pytest.mark.parametrize("name", ["oblong", "mirrored", "PC", "CD", "latitude first", "AIT"])
def test_angles_count_from_west_through_north_whatever_the_wcs(name, tmp_path):
    world = world_of(GRIDS[name])
    centre = world.pixel_to_world(31.5, 31.5)
    (path := tmp_path / "a.reg").write_text(f"wcs;pie({centre.ra.deg},{centre.dec.deg},20,130)")
    angle = (centre.position_angle(world.pixel_to_world(X - 1, Y - 1)).deg + 90) % 360
    ours, warnings = by_regfilter(events(X, Y, GRIDS[name]), path)
    assert ours == rows((angle > 20) & (angle < 130))
    assert [each.code for each in warnings] == ["cfitsio-differs"]


@pytest.mark.parametrize("place", [(0.5, 3), (200, 88), (300, -50)])
def test_a_catalogue_in_degrees(place, tmp_path):
    rng = np.random.default_rng(0)
    stars = SkyCoord(rng.uniform(0, 360, 5000), rng.uniform(-90, 90, 5000), unit="deg")
    data = events(stars.ra.deg, stars.dec.deg, names=("RA", "DEC"))
    for frame in ("icrs", "galactic"):
        (path := tmp_path / "a.reg").write_text(f"{frame}\ncircle({place[0]},{place[1]},20)")
        inside = stars.separation(SkyCoord(*place, unit="deg", frame=frame)).deg < 20
        assert kept(data, region(path, columns="RA,DEC")) == (rows(inside), [])
