import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import fitsstream as fs
from fitsstream.data.rebin import AxisSums
from fitsstream.stages import astype, checksum, cutout, decompress, map_batches, pixels, rebin
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    corpus_names,
    headers_of,
    is_clean,
    piped,
    ragged,
)
from tests.support.arrays import assert_same, fitscopy, read_all, saved


def image(values, **keywords):
    return saved(fits.PrimaryHDU(np.asarray(values), fits.Header(keywords)))


def result(data, *stages):
    return read_all(piped(ragged(data, most=len(data) // 3), *stages))[0]


def numbered(shape):
    return np.arange(np.prod(shape), dtype="i4").reshape(shape)


@st.composite
def shapes_and_sections(draw):
    shape = draw(npst.array_shapes(max_dims=4, max_side=7))
    return shape, [
        (draw(st.integers(1, n)), draw(st.integers(1, n)), draw(st.integers(1, 3))) for n in shape
    ]


@given(shapes_and_sections())
def test_cutout_equals_numpy(case):
    shape, ranges = case
    values = expected = numbered(shape)
    for axis, (first, last, step) in enumerate(ranges):
        sign = 1 if first <= last else -1
        expected = expected.take(range(first - 1, last - 1 + sign, sign * step), axis)
    section = ",".join("{}:{}:{}".format(*each) for each in ranges[::-1])
    assert_same(result(image(values), cutout(section)), expected)


@pytest.mark.parametrize("section", ["101:200,*,1:3:2", "-*,*:7,2:2", "5:9,700:3:9,3:1"])
def test_cutout_equals_fitscopy_where_the_source_seeks(section, tmp_path):
    data = image(numbered((3, 700, 600)))
    theirs = read_all(fitscopy(data, f"[{section}]", tmp_path))[0]
    for source in (data, tmp_path / "given.fits"):
        assert_same(read_all(piped(source, cutout(section)))[0], theirs)


def test_cutout_reads_little_of_a_large_image():
    class Counting(io.BytesIO):
        taken = 0

        def read(self, size):
            self.taken += len(data := super().read(size))
            return data

    source = Counting(image(values := numbered((3000, 1001))))
    assert_same(read_all(piped(source, cutout("7:9,2000:2001")))[0], values[1999:2001, 6:9])
    assert source.taken < 1 << 20


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (cutout("1:9,1:2"), "1:9 lies outside axis 1, which has 4 pixels"),
        (cutout("*,*,*"), "has 2 axes, not 3"),
        (rebin("5,1"), "smaller than the factors"),
        (pixels("Y + 1"), "the pixel is X"),
        (pixels("'a'"), "is text"),
        (map_batches(lambda values: values[1:]), "came back as"),
    ],
)
def test_what_does_not_fit(stage, message):
    with pytest.raises(fs.StageError, match=message):
        piped(image(np.eye(4)), stage)


def blocks(values, factors):
    trimmed = values[tuple(slice(n // f * f) for n, f in zip(values.shape, factors, strict=True))]
    pairs = [size for n, f in zip(values.shape, factors, strict=True) for size in (n // f, f)]
    return trimmed.reshape(pairs), tuple(range(1, 2 * values.ndim, 2))


@given(npst.array_shapes(min_dims=2, max_dims=4, max_side=9), st.data(), st.booleans())
def test_rebin_equals_numpy(shape, data, mean):
    factors = [data.draw(st.integers(1, size)) for size in shape]
    values = np.ma.masked_equal(np.random.default_rng(0).integers(0, 3, shape, "i2"), 0)
    grouped, axes = blocks(values, factors)
    expected = grouped.mean(axes).filled(np.nan) if mean else grouped.sum(axes)
    stage = rebin(",".join(map(str, factors[::-1])), mean=mean)
    assert_same(result(image(values.data, BLANK=0), stage), expected)


@given(st.integers(1, 9), st.integers(1, 5), st.integers(1, 9), st.lists(st.integers(0, 135)))
def test_sums_along_an_axis_in_any_pieces(length, inner, factor, cuts):
    values, factor = numbered((3, length, inner)), min(factor, length)
    sums = AxisSums(length, inner, factor)
    pieces = [each for piece in np.split(values.ravel(), sorted(cuts)) for each in sums.feed(piece)]
    grouped, axes = blocks(values, (1, factor, 1))
    assert np.concatenate(pieces).tolist() == grouped.sum(axes).ravel().tolist()


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "u4", "u8", "f4"])
@pytest.mark.parametrize("factors", [(1, 1, 1), (1, 1, 3), (1, 3, 1), (2, 7, 3), (1, 2, 11)])
def test_rebin_adds_in_a_wider_type_than_the_pixels(dtype, factors):
    most = 2**24 if dtype == "f4" else min(np.iinfo(dtype).max, 2**40)
    values = (most - np.random.default_rng(0).integers(0, 9, (2, 310, 470))).astype(dtype)
    grouped, axes = blocks(values.astype(np.int64), factors)
    expected = grouped.sum(axes).astype("f4" if dtype == "f4" else "i8")
    assert_same(result(image(values), rebin(",".join(map(str, factors[::-1])))), expected)


def test_rebin_across_slabs_and_nans():
    values = np.random.default_rng(0).random((5, 501, 400), "f4")
    values[values < 0.2] = np.nan
    grouped, axes = blocks(np.ma.masked_invalid(values.astype(float)), (2, 2, 3))
    ours = result(image(values), rebin("3,2,2", mean=True))
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours, grouped.mean(axes).filled(np.nan), 1e-6)


@pytest.mark.parametrize("rows", [[], [0], [130], [260, 261], [131, 650]])
def test_rebin_counts_nulls_that_only_some_slabs_have(rows):
    values = np.random.default_rng(0).normal(size=(700, 1000))
    values[rows, 3:11] = np.nan
    expected = np.nanmean(values.reshape(100, 7, 250, 4), axis=(1, 3))
    np.testing.assert_allclose(result(image(values), rebin("4,7", mean=True)), expected)


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 40.0, "CRPIX1": 20.0}
SYSTEMS = {
    "CROTA": SKY | {"CDELT1": -0.01, "CDELT2": 0.02, "CROTA2": 30.0},
    "PC": SKY | {"CDELT1": -0.01, "CDELT2": 0.02, "PC1_2": 0.3, "PC2_1": -0.2},
    "PC alone": SKY | {"PC1_1": 0.01, "PC1_2": 0.003, "PC2_2": 0.01},
    "CD": SKY | {"CD1_1": 0.01, "CD1_2": 0.003, "CD2_1": -0.002, "CD2_2": 0.01},
    "CD for one axis": {"CTYPE1": "X", "CTYPE2": "Y", "CD1_1": 3.0},
    "alternate": {"CTYPE1Z": "X", "CTYPE2Z": "Y", "CRVAL1Z": 5.0, "PC1_2Z": 2.0},
}
MOVES = [
    (cutout("5:30,7:20"), (4, 6), (1, 1)),
    (cutout("30:5:2,7:40:3"), (29, 6), (-2, 3)),
    (rebin("2,5"), (0.5, 2), (2, 5)),
]


@pytest.mark.parametrize(("stage", "first", "step"), MOVES)
@pytest.mark.parametrize("system", [*SYSTEMS, "astropy/sip-wcs.fits", "astropy/1904-66_AZP.fits"])
def test_the_same_sky_lies_at_the_same_data(system, stage, first, step):
    data = (
        image(np.zeros((40, 40)), **SYSTEMS[system]) if system in SYSTEMS else corpus_bytes(system)
    )
    key, points = "Z" if system == "alternate" else " ", np.array([[0.0, 0], [7, 1], [3, 6]])
    with astropy_open(data) as before, astropy_open(piped(data, stage)) as after:
        old, new = (WCS(each[0].header, key=key) for each in (before, after))
    expected = old.all_pix2world(points * step + first, 0)
    np.testing.assert_allclose(new.all_pix2world(points, 0), expected, atol=1e-9, rtol=0)
    if old.sip is not None:
        offsets = np.array([[3.0, -4]])
        expected = (old.sip_foc2pix(offsets * step, 1) - 1 - first) / step + 1
        np.testing.assert_allclose(new.sip_foc2pix(offsets, 1), expected, atol=1e-9)


def test_a_plate_solution_follows_a_cut_and_binning():
    data = corpus_bytes("astropy/dss.14.29.56-62.41.05.fits.gz")
    with astropy_open(data) as before, astropy_open(piped(data, cutout("5:30,7:20"))) as after:
        expected = WCS(before[0].header).all_pix2world(4, 6, 0)
        np.testing.assert_allclose(WCS(after[0].header).all_pix2world(0, 0, 0), expected, 1e-11)
    with astropy_open(data) as before, astropy_open(piped(data, cutout("-*"), rebin(2))) as after:
        expected = WCS(before[0].header).all_pix2world(98.5, 0.5, 0)
        np.testing.assert_allclose(WCS(after[0].header).all_pix2world(0, 0, 0), expected, 1e-11)


def test_pixels():
    data = image(np.uint16([[0, 4], [65535, 9]]), EXPTIME=2.0, DATAMAX=65535)
    assert result(data, pixels("(X - 1) / #EXPTIME")).tolist() == [[-0.5, 1.5], [32767, 4]]
    assert result(data, pixels("X > 5")).tolist() == [[0, 0], [1, 1]]
    assert result(data, pixels("X == 9 ? #null : 8 / X")).tolist() == [[None, 2], [0, None]]
    assert result(image(np.float32([4])), pixels("sqrt(X)")).dtype == np.float32
    assert "DATAMAX" not in headers_of(piped(data, pixels("1")))[0]
    assert result(data, map_batches(lambda values: values / np.float32(2)))[0].tolist() == [0, 2]


def test_astype_rounds_scales_and_declares_blank_only_if_needed(tmp_path):
    full = piped(image([0.4, 254.6]), astype("uint8"))
    assert (read_all(full)[0].tolist(), "BLANK" in headers_of(full)[0]) == ([0, 255], False)
    out = piped(image([1.26, np.nan]), astype("int16", scale=0.1, zero=1), checksum())
    with astropy_open(out) as hdus:
        np.testing.assert_allclose(hdus[0].data, [1.3, np.nan], 1e-6)
    assert_valid(out, tmp_path)
    assert result(image([255, np.nan]), astype("uint8", blank=7)).tolist() == [255, None]
    assert result(image([np.nan, 3]), astype("uint16"), pixels("defnull(X, 1)")).tolist() == [1, 3]
    assert result(image(np.int64([2**63 - 1])), astype("uint64")).tolist() == [2**63 - 1]


@pytest.mark.parametrize(
    ("values", "dtype", "message"),
    [
        ([255.5], "uint8", "255.5 does not fit uint8"),
        (np.int16([-1]), "uint16", "-1 does not fit uint16"),
        ([2.0**63], "int64", "does not fit int64"),
        ([np.inf], "int32", "inf does not fit"),
        ([1e39], "float32", "does not fit float32"),
        ([255, np.nan], "uint8", "marks nulls"),
        ([255] + [0] * 200_000 + [np.nan], "uint8", "choose a --blank"),
    ],
)
def test_overflow_is_an_error(values, dtype, message):
    with pytest.raises(fs.StageError, match=message):
        piped(image(values), astype(dtype))


@pytest.mark.parametrize(
    "name", corpus_names(lambda row: is_clean(row) and "image" in row["features"])
)
def test_real_images_stay_valid(name, tmp_path):
    data = corpus_bytes(name)
    out = piped(data, cutout("-*"), rebin(1), astype("float64"), pixels("-X"))
    assert_valid(out, tmp_path)
    for before, after, header in zip(
        read_all(piped(data, decompress())), read_all(out), headers_of(out), strict=True
    ):
        if header["BITPIX"] == -64 and after is not None:
            # The sign of a flux changes neither its variance nor its wavelengths.
            kept = header.get("EXTNAME", "").endswith(("_IVAR", "R_WAVELENGTH", "Z_WAVELENGTH"))
            with np.errstate(invalid="ignore"):
                values = np.ma.filled(before[..., ::-1].astype(float), np.nan)
                assert_same(after, values if kept else -values)
