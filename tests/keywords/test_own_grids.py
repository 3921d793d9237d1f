"""A user's stage states a change of grid, or loses the keywords that it would make untrue."""

import numpy as np
import pytest
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import set
from tests.keywords.files import SKY, counted, named, through, written
from tests.support import assert_valid, astropy_open, piped

SPECTRUM = {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CRPIX3": 2.0, "CDELT3": 1e6, "ALTRPIX": 3.0}
CUBE = written(data=counted(6, 20, 30), **SKY, **SPECTRUM, DATASEC="[1:28,1:20]", OBJECT="M42")


@fs.hdu_stage
def remade(hdu, function, *, header=lambda given: given, **options):
    if not hdu.layout.axes:
        raise fs.MisfitError("it needs an image")
    yield fs.Image(function(hdu.read()), header=header(hdu.header), **options)


@pytest.mark.parametrize(
    ("index", "order"),
    [
        (np.s_[1:4, 5:, ::-2], [0, 1, 2]),
        (np.s_[..., -7:], [0, 1, 2]),
        (np.s_[4], [0, 1, 2]),
        (np.s_[:, 7, 3:9], [0, 2, 1]),
        (np.s_[::2, -1, 3], [2, 0, 1]),
    ],
)
@pytest.mark.parametrize("pieces", [np.asarray, lambda whole: iter(np.split(whole, len(whole)))])
def test_an_index_is_the_statement(index, order, pieces, tmp_path):
    out = piped(CUBE, remade(lambda data: pieces(data[index]), grid=index))
    old, new = astropy_open(CUBE)[0], astropy_open(out)[0]
    place = np.unravel_index(int(new.data.flat[-1]) - 1, old.shape)[::-1]
    last = [*(size - 1 for size in new.shape[::-1]), 0, 0][:3]
    expected = WCS(old.header).wcs_pix2world([place], 0)[0][order]
    assert WCS(new.header).wcs_pix2world([last], 0)[0] == pytest.approx(expected, 1e-12)
    assert_valid(out, tmp_path)


def test_binning_and_collapsing():
    def binned(data):
        return data.reshape(6, 10, 2, 10, 3).sum(axis=(0, 2, 4))

    (hdu,), told = through(CUBE, remade(binned, grid=np.s_[::6, ::2, ::3], binned=True))
    expected = WCS(astropy_open(CUBE)[0].header).wcs_pix2world([[1, 0.5, 2.5]], 0)
    assert WCS(hdu.header).wcs_pix2world([[0, 0, 0]], 0) == pytest.approx(expected, 1e-12)
    assert (hdu.header["DATASEC"], hdu.header["NAXIS"], told) == ("[1:9,1:10]", 2, "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": np.s_[1:3]}, r"shape of \(2, 20, 30\), but the image has \(6, 20, 30\)"),
        ({"grid": np.s_[:, :, :, :]}, "has 4 axes"),
        ({"grid": np.s_[9]}, "9 is none for an axis of 6"),
        ({"grid": "1:2"}, "takes a slice or an index"),
        ({"grid": np.s_[:], "header": lambda given: None}, "needs the header"),
    ],
)
def test_a_statement_that_cannot_be_true(options, message):
    with pytest.raises(fs.StageError, match=message):
        piped(CUBE, remade(lambda data: data, **options))


@pytest.mark.parametrize("header", [lambda given: given, lambda given: dict(given.items())])
@pytest.mark.parametrize("pieces", [np.asarray, lambda whole: iter(np.split(whole, len(whole)))])
@pytest.mark.parametrize(
    ("function", "kept"),
    [
        (lambda data: data * 2, {"CRPIX1", "DATASEC", "CRPIX3", "ALTRPIX"}),
        (lambda data: data[2:], {"CRPIX1", "DATASEC"}),
        (lambda data: data.sum(axis=0), {"CRPIX1", "DATASEC"}),
        (lambda data: data[0, 3:], frozenset()),
        (lambda data: data[..., 3:], frozenset()),
    ],
)
def test_what_may_be_untrue_goes_by_name(function, kept, pieces, header, tmp_path):
    stage = remade(lambda data: pieces(function(data)), header=header) | set(AFTER=1)
    (hdu,), told = through(CUBE, stage)
    for keyword in ("CRPIX1", "DATASEC", "CRPIX3", "ALTRPIX"):
        assert (keyword in hdu.header, keyword in told) == (keyword in kept, keyword not in kept)
    assert (hdu.header["OBJECT"], hdu.header["AFTER"]) == ("M42", 1)
    assert_valid(piped(CUBE, stage), tmp_path)


@pytest.mark.parametrize("pieces", [np.asarray, lambda whole: iter([whole])])
def test_inherited_keywords_go_too(pieces):
    data = written(
        named("A", counted(20, 30), INHERIT=True), **SKY, **{f"K{n}": n for n in range(40)}
    )
    hdus, told = through(data, remade(lambda data: pieces(data[3:])))
    assert [hdus[1].header.get(key) for key in ("INHERIT", "CRPIX2", "K39")] == [False, None, 39]
    assert "CRPIX2" in told


def test_what_the_stage_has_set_stays():
    def shifted(header):
        header["CRPIX1"], header["DATAMEAN"], header["NAXIS1"] = 9.0, 4.0, 27
        return header

    (hdu,), told = through(CUBE, remade(lambda data: data[..., 3:], header=shifted))
    assert [hdu.header[key] for key in ("CRPIX1", "CRVAL2", "DATAMEAN")] == [9, -5, 4]
    assert "DATASEC" in told


def test_a_companion_that_is_left_behind_is_reported():
    @fs.hdu_stage
    def trimmed(hdu):
        if hdu.name != "SCI":
            raise fs.MisfitError("it needs SCI")
        yield fs.Image(hdu.read()[1:], header=hdu.header, grid=np.s_[1:])

    data = written(named("SCI", counted(4, 4)), named("DQ", counted(4, 4)))
    assert "DQ, the mask of SCI, is no longer on its pixels" in through(data, trimmed())[1]


def test_build_takes_a_grid_too():
    old = astropy_open(CUBE)[0]
    image = fs.Image(old.data[:, 4:], header=old.header, grid=np.s_[:, 4:])
    fs.build(image).run(out := bytearray())
    assert astropy_open(bytes(out))[0].header["CRPIX2"] == 5
