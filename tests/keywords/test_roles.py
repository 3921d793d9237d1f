"""Uncertainties, masks, lookup tables and beams are not pictures."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import astype, compress, cutout, map_batches, pixels, rebin, select
from tests.keywords.files import SKY, counted, named, through, written
from tests.support import assert_valid, corpus_bytes, piped

SCI = named("SCI", counted(4, 6))
SIGMA = counted(4, 6, dtype="f8") / 7


def in_blocks(values):
    return values.reshape(2, 2, 3, 2).transpose(0, 2, 1, 3).reshape(2, 3, 4)


@pytest.mark.parametrize(
    ("name", "keywords", "power"),
    [
        ("ERR", {}, 1),
        ("sigma_2", {}, 1),
        ("VAR_POISSON", {}, 2),
        ("STAT", {}, 2),
        ("IVAR", {}, -2),
        ("INV_VAR", {}, -2),
        ("WHT", {}, -2),
        ("UNCERT", {"UTYPE": "VarianceUncertainty"}, 2),
        ("SECOND", {"HDUCLAS2": "ERROR", "HDUCLAS3": "INVRMSE"}, -1),
        ("IVAR", {"HDUCLAS2": "ERROR"}, -2),
        ("", {"EXTTYPE": "VARIANCE"}, 2),
    ],
)
def test_uncertainties_are_propagated(name, keywords, power):
    data = written(
        named("SCI_2" if "2" in name else "SCI", SCI.data), named(name, SIGMA**power, **keywords)
    )
    of_the_sum = np.sqrt((in_blocks(SIGMA) ** 2).sum(axis=2))
    for stage, sigma in [
        (rebin(2), of_the_sum),
        (rebin(2, mean=True), of_the_sum / 4),
        (pixels("(1000 - X) * 3 / 2.0"), SIGMA * 1.5),
        (pixels("X + 5"), SIGMA),
    ]:
        hdus, told = through(data, stage)
        np.testing.assert_allclose(hdus[2].data, sigma**power, 1e-12)
        assert told == ""


@pytest.mark.parametrize("name", ["STELLAR_SIGMA", "MASKED", "CCD2"])
def test_other_names_are_pictures(name):
    hdus, _ = through(written(SCI, named(name, SIGMA)), rebin(2))
    np.testing.assert_allclose(hdus[2].data, in_blocks(SIGMA).sum(axis=2))


def test_a_weight_of_zero_and_a_null():
    weights = np.float32([[0, 4, 2, np.nan, np.nan, np.nan]])
    hdus, _ = through(written(named("WHT", weights)), rebin("2,1"))
    np.testing.assert_array_equal(hdus[1].data, [[0, 2, np.nan]])


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "i8", "f4"])
@pytest.mark.parametrize("mean", [False, True])
def test_quality_bits_are_ored(dtype, mean):
    bits = np.random.default_rng(1).choice([0, 1, 4, 128], (4, 6))
    science = named("A", SCI.data, QUALDATA="B")
    data = written(science, named("B", bits.astype(dtype)), named("DQ", bits.astype(dtype)))
    for hdu in through(data, rebin(2, mean=mean))[0][2:]:
        assert hdu.data.tolist() == np.bitwise_or.reduce(in_blocks(bits), axis=2).tolist()
        assert hdu.data.dtype.str[1:] == dtype


def test_bits_across_slabs():
    bits = 1 << np.random.default_rng(2).integers(0, 32, (3, 500, 300), "u4")
    expected = np.bitwise_or.reduce(bits.reshape(3, 50, 10, 100, 3), axis=(0, 2, 4))
    assert (through(written(named("DQ", bits)), rebin("3,10,3"))[0][1].data == expected).all()


def test_a_mask_of_good_pixels():
    good = named("Q", np.uint8([[1, 1, 1, 0]]), HDUCLAS2="QUALITY", HDUCLAS3="MASKONE")
    assert through(written(good), rebin("2,1"))[0][1].data.tolist() == [[1, 0]]


def test_values_of_masks_change_only_when_asked_for():
    flags = np.full((4, 6), 6, "i2")
    data = written(SCI, named("DQ", flags), named("ERR", SIGMA))
    hdus, told = through(data, pixels("sqrt(X)"), astype("float32"))
    assert (hdus["DQ"].data.tolist(), hdus["DQ"].header["BITPIX"]) == (flags.tolist(), 16)
    assert "ERR is still for the old SCI" in told
    for stage in (pixels("X & 2", hdu="DQ"), select("DQ") | pixels("X & 2")):
        hdus, told = through(data, stage)
        assert ((hdus["DQ"].data == 2).all(), told) == (True, "")
    assert (
        "DQ, the mask of SCI, came first"
        in through(written(named("DQ", flags), SCI), pixels("X + 1"))[1]
    )


def test_lookup_tables_are_for_no_stage_unless_named():
    data = written(SCI, named("D2IMARR", SIGMA))
    for stage in (pixels("X * 9"), astype("int16"), rebin(2), cutout("1:2"), map_batches(np.sqrt)):
        assert (through(data, stage)[0][2].data == SIGMA).all()
    assert through(data, cutout("1:2", hdu=2))[0][2].shape == (4, 2)


def test_a_table_of_coordinates_is_known_by_the_keyword_that_points_at_it():
    data, seen = corpus_bytes("astropy/tab-time-last-axis.fits"), []
    piped(data, map_batches(lambda piece: seen.append(type(piece)) or piece))
    assert seen == [np.ndarray]


def chips(order, names):
    """Two chips side by side, whose companions have no coordinates, or coarser ones."""
    made = {}
    for chip in (1, 2):
        sky = SKY | {"CRPIX1": 12.0 - 18 * (chip - 1)}
        for role, wcs in (("SCI", sky), ("ERR", sky | {"CRPIX2": 7.0}), ("DQ", {})):
            name, keywords = names(role, chip)
            made[role, chip] = named(name, counted(20, 24), **wcs, **keywords)
    return written(*(made[key] for key in sorted(made, key=order)))


def sky_at(x, y):
    ra, dec = WCS(fits.Header(SKY)).wcs_pix2world(x, y, 0)
    return cutout(sky=f"{ra},{dec},0.006")


@pytest.mark.parametrize(
    "names",
    [
        lambda role, chip: (role, {"EXTVER": chip}),
        lambda role, chip: (f"CHIP{chip}.{role}", {}),
        lambda role, chip: (f"{role}_{chip}", {}),
    ],
)
@pytest.mark.parametrize("by_chip", [True, False])
@pytest.mark.parametrize("packed", [False, True])
def test_a_sky_cutout_takes_each_chips_companions(names, by_chip, packed):
    data = chips(lambda key: (key[1] * by_chip, key[0] != "SCI", key), names)
    data = piped(data, compress()) if packed else data
    whole = counted(20, 24)
    for x, parts in [(20, [whole[4:7, 19:22], whole[4:7, 1:4]]), (3, [whole[4:7, 2:5], whole])]:
        hdus, told = through(data, sky_at(x, 5))
        for hdu in hdus[1:]:
            chip = 2 if "2" in hdu.name or hdu.ver == 2 else 1
            assert hdu.data.tolist() == parts[chip - 1].tolist(), hdu.name
        assert told == ""


def test_a_companion_that_comes_first_is_reported():
    data = written(named("VAR", counted(20, 24)), named("SCI", counted(20, 24), **SKY))
    assert "VAR, the variance of SCI, is no longer on its pixels" in through(data, sky_at(9, 5))[1]


def test_companions_of_other_shapes():
    cube, plane = counted(6, 20, 24), counted(20, 24)
    others = named("MASK", plane), named("WAVE", counted(6)), named("AREA", cube)
    data = written(*others, data=cube, **SKY)
    assert [hdu.shape for hdu in through(data, sky_at(9, 5))[0]] == [
        (6, 3, 3),
        (3, 3),
        (6,),
        (6, 3, 3),
    ]
    hdus, told = through(data, cutout("1:4,1:2,3:6"), rebin("1,1,2"))
    assert (hdus["MASK"].shape, hdus["WAVE"].data.tolist(), told) == ((2, 4), [3.5, 5.5], "")


def test_arrays_of_one_value(tmp_path):
    error = named("ERR", None, NPIX1=6, NPIX2=4, PIXVALUE=3.0, LTV1=0.0)
    header = through(written(SCI, error), cutout("3:6"), rebin(2), pixels("X * 5"))[0][2].header
    found = [header[key] for key in ("NAXIS", "NPIX1", "NPIX2", "PIXVALUE", "LTV1")]
    assert found == [0, 2, 2, 30, -0.75]
    out = piped(corpus_bytes("astropy/o4sp040b0_raw.fits"), cutout("3:12,5:8"))
    assert [(h.header.get("NPIX1"), h.header.get("NPIX2")) for h in through(out)[0][2:4]] == [
        (10, 4)
    ] * 2
    assert_valid(out, tmp_path)


def cube_with_beams():
    pol, chan = np.divmod(np.arange(12, dtype="i4"), 6)
    size = np.float32(10 * pol + chan + 1)
    beams = fits.table_to_hdu(Table({"BMAJ": size, "BMIN": size / 2, "CHAN": chan, "POL": pol}))
    beams.header.update(EXTNAME="BEAMS", NCHAN=6, NPOL=2, TUNIT1="arcsec")
    return written(beams, data=counted(6, 2, 4, 4), CTYPE3="STOKES", CTYPE4="FREQ", CASAMBM=True)


@pytest.mark.parametrize(
    ("stage", "sizes", "counts"),
    [
        (cutout("*,*,*,2:4"), [2, 3, 4, 12, 13, 14], (3, 2)),
        (cutout("*,*,2,6:1:2", hdu=0), [16, 14, 12], (3, 1)),
        (cutout("1:2,1:2"), [*range(1, 7), *range(11, 17)], (6, 2)),
        (rebin("1,1,1,3"), [3, 6, 13, 16], (2, 2)),
    ],
)
def test_beams_follow_their_planes(stage, sizes, counts):
    hdus, told = through(cube_with_beams(), stage)
    beams, (channels, pols) = hdus["BEAMS"], counts
    assert beams.data["BMAJ"].tolist() == sizes
    assert beams.data["CHAN"].tolist() == [*range(channels)] * pols
    assert beams.data["POL"].tolist() == sorted([*range(pols)] * channels)
    assert [beams.header[key] for key in ("NCHAN", "NPOL", "TUNIT1")] == [*counts, "arcsec"]
    assert ("BEAMS" in told) == (channels == 2)


def test_each_file_of_a_stream_has_its_own_kin():
    data = written(named("SCI", counted(20, 24), **SKY)) + written(named("ERR", counted(20, 24)))
    with (fs.read(data) | sky_at(9, 5)).hdus() as hdus:
        assert [hdu.layout.axes for hdu in hdus if hdu.index] == [(3, 3), (24, 20)]
