"""astropy's objects both ways, sky cutouts, and the notebook's view."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import Cutout2D
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import cutout
from tests.interop.tables import ROWS, every_kind
from tests.support import astropy_open, cli, corpus_file, piped, ragged
from tests.support.arrays import events, read_all, saved, table_hdu


def test_headers_convert_both_ways():
    theirs = fits.Header([("EXPTIME", 30.0, "[s] exposure"), ("HIERARCH ESO DET ID", "x", "chip")])
    theirs["LONG"] = "word " * 40 + "end"
    theirs["HISTORY"], theirs["HISTORY"] = "first", "second"
    ours = fs.Header(theirs)
    assert (ours.card("EXPTIME").unit, ours["HISTORY"]) == ("s", ["first", "second"])
    assert (ours["ESO DET ID"], ours["LONG"]) == ("x", theirs["LONG"])
    assert ours.to_astropy() == theirs


def test_a_batch_becomes_a_table_with_units():
    table = read_all(every_kind())[1].to_astropy()
    assert table.colnames == list(ROWS)
    assert table["FLUX"].quantity[0].to("W").value == pytest.approx(1e-8)
    assert (table["SHORT"].unit, table["U16"].unit) == (units.count, None)
    for name in "SHORT", "U64", "NAME", "GRID":
        assert table[name].tolist() == ROWS[name]
    assert [len(row) for row in table["WAVE"]] == [2, 0, 1]
    odd = read_all(saved(table_hdu(A=("E", [1], {"unit": "furlongs!"}))))[1].to_astropy()
    assert str(odd["A"].unit) == "furlongs!"


@pytest.mark.anyio
async def test_an_hdu_list_is_a_source():
    pixels = np.arange(1 << 20, dtype="f8").reshape(1024, -1)
    unsigned = np.arange(12, dtype="u2").reshape(3, 4).T
    hdus = fits.HDUList([fits.PrimaryHDU(pixels), fits.ImageHDU(unsigned), events(50)])
    await fs.read(hdus).write(out := bytearray())
    assert out == saved(*hdus)
    async with fs.read(hdus).hdus() as stream:
        async for slab in (await anext(stream)).batches():
            np.testing.assert_array_equal(slab.data, pixels[slab.index])


def test_an_hdu_list_from_a_file_brings_its_edits():
    with fits.open(corpus_file("astropy/m13.fits")) as hdus:
        hdus[0].header["OBSERVER"] = "Leavitt"
        with astropy_open(piped(hdus)) as copy:
            assert copy[0].header["OBSERVER"] == "Leavitt"
            np.testing.assert_array_equal(copy[0].data, hdus[0].data)


def sky_image(shape=(80, 120), axes=(1, 2), names=("RA---TAN", "DEC--TAN"), **more):
    hdu = fits.PrimaryHDU(np.arange(np.prod(shape), dtype="i4").reshape(shape))
    for n, name, value, step in zip(axes, names, (0.01, -5.4), (-0.001, 0.001), strict=True):
        hdu.header.update({f"CTYPE{n}": name, f"CRVAL{n}": value, f"CDELT{n}": step})
        hdu.header[f"CRPIX{n}"] = 40.3
    hdu.header.update(more)
    return hdu


SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_0_2": -1e-3}


@pytest.mark.parametrize("pixel", [(60.2, 30.7), (2.2, 77.1), (-3.2, 10.4)])
@pytest.mark.parametrize(
    "hdu",
    [
        sky_image(),
        sky_image(CROTA2=30.0),
        sky_image(names=("GLON-CAR", "GLAT-CAR")),
        sky_image(axes=(2, 1), EQUINOX=1950.0),
        sky_image(names=("RA---TAN-SIP", "DEC--TAN-SIP"), **SIP),
    ],
    ids=["plain", "rotated", "galactic", "swapped-fk4", "sip"],
)
def test_a_sky_cutout_is_that_of_astropy(hdu, pixel):
    centre = WCS(hdu.header).pixel_to_world(*pixel).icrs
    stage = pickle.loads(pickle.dumps(cutout(sky=f"{centre.ra.deg},{centre.dec.deg},1.5arcmin")))
    expected = Cutout2D(hdu.data, pixel, 25)
    with astropy_open(piped(ragged(saved(hdu)), stage)) as hdus:
        np.testing.assert_array_equal(hdus[0].data, expected.data)
        found = WCS(hdus[0].header).world_to_pixel(centre)
        assert found == pytest.approx(expected.input_position_cutout, abs=1e-3)


def test_sexagesimal_positions_and_cubes_on_the_command_line():
    hdu = sky_image((80, 120, 3), axes=(3, 2), CTYPE1="FREQ", CDELT3=0.002)
    done = cli("pipe", "-", "-", "cutout", "--sky", '00:00:01,-05:23:28,36"', stdin=saved(hdu))
    centre = SkyCoord("00h00m01s", "-05d23m28s")
    _, x, y = WCS(hdu.header).wcs_world2pix(0, centre.dec.deg, centre.ra.deg, 0)
    box = Cutout2D(hdu.data[..., 0], (x, y), (5, 10))  # oblong pixels
    np.testing.assert_array_equal(read_all(done.stdout)[0], hdu.data[box.slices_original])


@pytest.mark.parametrize(
    ("hdu", "sky", "message"),
    [
        (sky_image(), "1,-5.4,0.01", "outside the image, at pixel -9"),
        (sky_image(), "180,5.4,0.01", "outside the image's projection"),
        (fits.PrimaryHDU(np.ones((3, 3))), "1,2,3", "no celestial coordinates"),
        (sky_image(names=("RA---XYZ", "DEC--XYZ")), "1,2,3", "cannot place.*XYZ"),
        (sky_image(names=("HPLN-TAN", "HPLT-TAN")), "1,2,3", "cannot place"),
        (sky_image(), "1,2", "expected RA,DEC,SIZE"),
        (sky_image(), "1,2,3kg", "'3kg' is not an angle"),
        (sky_image(), "1,91,3", "DEC from -90 to 90"),
        (sky_image(), "1,2,0", "SIZE from above 0"),
    ],
)
def test_a_sky_cutout_that_cannot_be_made(hdu, sky, message):
    with pytest.raises(fs.StageError, match=message):
        piped(saved(hdu), cutout(sky=sky))


def html_rows(shown):
    table = ElementTree.fromstring(shown._repr_html_())
    assert {each.tag for each in table.iter()} <= {
        "table",
        "caption",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    return table.findtext("caption"), [[c.text or "" for c in row] for row in table.iter("tr")]


def test_a_notebook_shows_text_as_text():
    script = "<script>&</script>"
    header = fs.Header([("A", script, script), ("B", True), ("COMMENT", script)])
    header.append(fs.Card.from_bytes(b"<B>     = '\x1b'"))
    assert html_rows(header)[1][1:] == [
        ["A", script, script],
        ["B", "T", ""],
        ["COMMENT", "", script],
        ["<B>", "\\x1b", ""],
    ]
    hdu = table_hdu(**{"<i>": ("20A", [script] * 25, {"unit": "<u>"})})
    caption, rows = html_rows(read_all(saved(hdu))[1])
    assert caption == "Batch of 25 rows, the first 10"
    assert rows == [["Row", "<i>"], ["", "<u>"], *([str(n), script] for n in range(1, 11))]
    assert html_rows(read_all(every_kind())[1])[1][2][-1] == "[1.5 -]"
