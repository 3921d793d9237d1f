"""Region files as programs and people save them, and those that are wrong."""

import gzip

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.stages import region
from tests.data.regions.events import by_fitscopy, by_regfilter, events, kept, scattered, sky, table

X, Y = scattered(1000)
EVENTS = events(X, Y, sky())
IN_PIXELS = "circle(30,31,14.5)\n-box(30,31,8,6,20)\n"
ON_THE_SKY = 'fk5\ncircle(83.625,22.01,36")\n'
DS9 = """\
# Region file format: DS9 version 4.1
global color=green dashlist=8 3 font="helvetica 10 normal roman" select=1 include=1 source=1
physical
# composite(30,31,0) || composite=1
circle(30,31,14.5) || # color=red text={Crab; M1 (core) #1} tag={include=0}
-box(30,31,8,6,20) # background
# vector(1,2,30,40) vector=1
# text(10,10) text={circle(10,10,5)}
ruler(1,1,60,60) # ruler=physical physical
"""


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "a.reg"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        DS9,
        DS9.replace("\n", "\r\n"),
        DS9.replace("\n", "\r"),
        DS9.encode("utf-8-sig"),
        DS9.encode("utf-16"),
        DS9.replace("Crab", "N\xe9buleuse").encode("cp1252"),
        "physical;circle(30,31,14.5);-box(30,31,8,6,20);",
        "\n  CIRCLE ( 30, 31, 14.5 )\t\n\n - Box(30 ,31 ,8 ,6 ,20)",
        "circle 30 31 14.5\n-box 30 31 8 6 20",
        "circle(30,\n  31,\n  1.45e1)\n\u2212box(30,31,8,6,20)",
        "circle(30,31,14.5)\nbox(30,31,8,6,20) # include=0",
        "# Region file format: CIAO version 1.0\ncircle(30,31,14.5)-rotbox(30,31,8,6,20)",
        "cir(30,31,14.5)*!box(30,31,8,6,20)",
        "field()&circle(30,31,14.5)\n!box(30,31,8,6,20)",
        "# filename: a.fits\n# format: pixels (physical)\n+circle(30,31,14.5)\n-box(30,31,8,6,20)",
        "fk5;circle(30p,31p,14.5p)\n-box(30i,31i,8i,6i,20)",
    ],
)
def test_other_ways_to_save_shapes_in_pixels(content, saved):
    expected = by_fitscopy(EVENTS, saved(IN_PIXELS))
    assert expected and kept(EVENTS, region(saved(content))) == (expected, [])


@pytest.mark.parametrize(
    "content",
    [
        "j2000; circle(83.625,22.01,0.01)",
        "ICRS\ncircle(83.625d,22.01d,0.6')",
        "wcs;circle(5:34:30,+22:00:36,36'')",
        'circle(05:34:30.0,+22:00:36.0,36")',
        "fk5;circle 5h34m30s 22d00m36s 36 arcsec",
        'fk5;circle(05 34 30, +22 00 36, 36")',
        "fk5;circle(83.625\u00b0,22.01\u00b0,36\u201d)",
        '# format: degrees (fk5)\ncircle(83.625,22.01,36")',
    ],
)
def test_other_ways_to_save_a_circle_on_the_sky(content, saved):
    expected = by_fitscopy(EVENTS, saved(ON_THE_SKY))
    assert expected and kept(EVENTS, region(saved(content))) == (expected, [])


@pytest.mark.parametrize(
    ("content", "meant", "message"),
    [
        ("fk5\ncircle(83.625,22.01,0.01)", ON_THE_SKY, "line 2: a size with no unit is in degrees"),
        ("fk5;circle(83.625,22.01,36'')", ON_THE_SKY, "line 1: CFITSIO misreads 36''"),
        ('fk5;circle(83.625,22.01,36 ")', ON_THE_SKY, 'misreads 36 "'),
        ("fk5;circle(83.625,22.01,36\u201d)", ON_THE_SKY, "misreads 36\u201d"),
        ("box(30,31,28,16,20,)", "box(30,31,28,16,20)", "a 0 after the last comma"),
        ("image circle(30,31,14.5)\n-box(30,31,8,6,20)", IN_PIXELS, "CFITSIO skips a shape"),
        ("panda(30,31,0,360,4,5,20,1)", "annulus(30,31,5,20)", "wedge of 360 degrees"),
        ('fk4;circle(82.873,21.977,36")', None, "fk4 is converted to fk5"),
        ('circle(32.5,32.5,36")', 'fk5;circle(83.63,22.015,36")', "around a position in pixels"),
        ("circle(30,31,14.5)\nbox(30,31,8,6,20) # include=0", IN_PIXELS, "line 2: include=0"),
        ("circle(30,31,14.5) # color=red;-box(30,31,8,6,20)", IN_PIXELS, "after a comment"),
        (
            'circle(83.625d,22.01d,36")\nbox(9,9,8,8)',
            ON_THE_SKY + "image;box(9,9,8,8)",
            "for degrees",
        ),
    ],
)
def test_what_cfitsio_reads_in_another_way(content, meant, message, saved):
    rows, [warning] = by_regfilter(EVENTS, path := saved(content + "\n"))
    assert warning.code == "cfitsio-differs" and message in warning.message
    assert rows and rows != by_fitscopy(EVENTS, path)
    assert meant is None or rows == by_fitscopy(EVENTS, saved(meant + "\n"))


def test_an_ellipse_of_no_width_has_ends(saved):
    data = events(*np.mgrid[:64, :64].reshape(2, -1))
    rows, [warning] = by_regfilter(data, saved("ellipse(3,30,0,2)"))
    assert rows == [3 * 64 + y for y in range(28, 33)] and warning.code == "cfitsio-differs"


def test_an_exclusion_before_and_after_a_shape(saved):
    rows, [warning] = by_regfilter(EVENTS, path := saved("-circle(30,31,25)\n" + IN_PIXELS))
    assert rows == by_fitscopy(EVENTS, path) and warning.code == "region-order"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\nfk5", "has no shapes"),
        ("detector\ncircle(1,2,3)", "line 1: the frame detector cannot be converted"),
        ("image\nwcsa;circle(1,2,3)", "line 2: the frame wcsa cannot be converted"),
        ("\n\ncricle(1,2,3)", "line 3: there is no shape or frame cricle.*circle"),
        ("circle(1,2)", "circle takes X, Y, RADIUS, but has 2 numbers"),
        ("circle(30,5,31,5,14,5)", "but has 6 numbers"),
        ("polygon(1,2,3,4,5,6,7)", "but has 7 numbers"),
        ("circle(1,2,3", "parentheses of the circle do not match"),
        ("box(,2,3,4,5)", "a number is missing"),
        ("circle(1,,3)", "a number is missing"),
        ("circle(1,2,three)", "expected a number, found 'three'"),
        ("circle(1,2,-3)", "negative size"),
        ("circle(1,2,1e999)", "too large"),
        ("annulus(1,2,9,3)", "inner radius that is greater"),
        ("fk5;circle(4096,4096,20)", "latitude beyond 90 degrees"),
        ('circle(5:74:30,22:00:36,3")', "more than 60 minutes"),
        ("circle(83d,31,3)", "partly in pixels"),
        ('fk5;circle(263,-22,3")', "line 1: the circle reaches beyond the columns' projection"),
        ("*circle(1,2,3)", "must follow an included shape"),
        ("1 2 3", "expected a shape"),
    ],
)
def test_wrong_text_is_refused_with_its_place(content, message, saved):
    with pytest.raises(fs.FitsError, match=f"a.reg.*{message}"):
        kept(EVENTS, region(saved(content)))


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({}, "frame fk5 cannot be converted, since there are no celestial .* X and Y"),
        (sky() | {"RADESYS": "GAPPT"}, "frame fk5 cannot be converted to the columns', gappt"),
        (sky() | {"TCTYP1": "HPLN-TAN", "TCTYP2": "HPLT-TAN"}, "fk5 cannot be converted.*HPLN"),
        (sky(step=0.0), "no usable size"),
        (sky() | {"TCUNI1": "mm", "TCUNI2": "mm"}, "not angles"),
        (sky(code="XYZ"), "WCS cannot be used"),
    ],
)
def test_columns_whose_sky_cannot_be_reached(cards, message, saved):
    data = events(X, Y, cards)
    with pytest.raises(fs.FitsError, match=message):
        by_regfilter(data, saved(ON_THE_SKY))
    assert by_regfilter(data, saved(IN_PIXELS)) == by_regfilter(EVENTS, saved(IN_PIXELS))


def region_table(*rows, components=None, title="REGION"):
    """A row is a shape, and then its X, Y, R and ROTANG."""
    names, *cells = zip(*rows, strict=True)
    columns = {}
    for name, values in zip(["X", "Y", "R", "ROTANG"], cells, strict=True):
        columns[name] = [np.pad(np.ravel(each) * 1.0, (0, 4 - np.size(each))) for each in values]
    columns |= {"SHAPE": names} | ({"COMPONENT": components} if components else {})
    return table(title, columns, sky())


CIRCLE, HOLE = ("CIRCLE", 30, 31, 14.5, 0), ("!ROTBOX", 30, 31, [8, 6], 20)
TABLE = region_table(CIRCLE, HOLE, components=[1, 1])


def test_a_table_with_no_wcs_is_in_the_columns_values(saved):
    bare = table("REGION", {"SHAPE": ["CIRCLE"], "X": [30], "Y": [31], "R": [14.5]})
    assert kept(EVENTS, region(bare)) == by_regfilter(EVENTS, saved("circle(30,31,14.5)"))


def test_a_table_may_be_packed_in_memory_or_among_others(saved):
    expected = by_regfilter(EVENTS, saved(IN_PIXELS))
    assert by_fitscopy(EVENTS, saved(TABLE)) == expected[0]
    assert kept(EVENTS, region(TABLE)) == expected
    for content in (TABLE, gzip.compress(TABLE), EVENTS + TABLE[2880:], region_table(CIRCLE, HOLE)):
        assert by_regfilter(EVENTS, saved(content)) == expected
    path = saved(region_table(HOLE) + region_table(CIRCLE, HOLE, title="REG00101")[2880:])
    assert by_regfilter(EVENTS, f"{path}[REG00101]") == expected
    assert by_regfilter(EVENTS, f"{path}+2") == expected


@pytest.mark.parametrize(
    ("rows", "meant"),
    [
        ([("Circle", 30, 31, 14.5, 0)], "circle(30,31,14.5)"),
        ([("PIE", 30, 31, 0, [20, 130])], "pie(30,31,20,130)"),
        ([("PIE", 30, 31, [5, 20], [20, 130])], "panda(30,31,20,130,1,5,20,1)"),
        ([("ROTRECTANGLE", [10, 50], [20, 30], 0, 40)], "box(30,25,40,10,40)"),
        ([CIRCLE, ("SECTOR", 30, 31, 0, [20, 130])], "panda(30,31,20,130,1,0,14.5,1)"),
    ],
)
def test_tables_that_cfitsio_misreads(rows, meant, saved):
    ours, [warning] = by_regfilter(EVENTS, saved(region_table(*rows, components=[1] * len(rows))))
    assert ours == by_fitscopy(EVENTS, saved(meant + "\n")) and warning.code == "cfitsio-differs"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EVENTS, "there is no REGION table"),
        (region_table(CIRCLE, ("STAR", 1, 2, 3, 0)), "row 2: .* cannot have the shape 'STAR'"),
        (region_table(("CIRCLE", 1, np.nan, 3, 0)), "row 1: the circle has a number that is null"),
        (table("REGION", {"SHAPE": ["CIRCLE"]}), "needs the columns X and Y"),
        (table("REGION", {"SHAPE": ["BOX"], "X": [1], "Y": [1], "R": [1]}), "needs 2 of R"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_wrong_table_is_refused(content, message, saved):
    with pytest.raises(fs.FitsError, match=f"a.reg.*{message}"):
        kept(EVENTS, region(saved(content)))
