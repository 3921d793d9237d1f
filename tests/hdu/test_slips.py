"""Slips in a user's stage give the right result or a message, never a wrong result in silence."""

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from tests.hdu.test_own_stages import EVENTS, PHA, brightest, replaced, saved
from tests.support import assert_valid, astropy_open, extension, piped, primary
from tests.support.backends import on_every_backend, output_on


def codes(source, *chain):
    found = []
    piped(source, *chain, on_warning=found.append)
    return [each.code for each in found]


def test_slabs_that_change_the_shape_of_a_large_cube():
    cube = np.arange(2 * 512 * 512, dtype="f4").reshape(2, 512, 512)

    def half(hdu, **options):
        yield fs.Image((s.data[..., :256] for s in hdu.batches()), header=hdu.header, **options)

    source = saved(fits.PrimaryHDU(cube))
    with pytest.raises(fs.StageError, match="give shape=, or grid="):
        piped(source, replaced(half))
    with astropy_open(piped(source, replaced(lambda hdu: half(hdu, grid=np.s_[..., :256])))) as out:
        assert np.array_equal(out[0].data, cube[..., :256])


def test_a_file_that_a_stage_does_not_fit_is_named_among_those_that_it_does():
    assert codes(primary() + EVENTS + primary(), brightest("PHA")) == ["no-fit"] * 2
    assert codes(EVENTS + EVENTS, stages.where("PHA > 5")) == []


@on_every_backend
def test_a_count_that_an_earlier_stage_learns_last(backend, tmp_path):
    def count(hdu):
        hdu.header["NROWS"] = hdu.header["NAXIS2"]
        yield hdu

    @fs.hdu_stage
    async def count_async(hdu):
        yield fs.Table(hdu.batches(), rows=hdu.layout.axes[1])

    chain = stages.columns("PHA"), stages.where("PHA > 900")
    out = output_on(backend, EVENTS, *chain, stages.checksum(), replaced(count, hdu=1))
    assert_valid(out, tmp_path)
    with astropy_open(out) as hdus:
        assert hdus[1].header["NROWS"] == len(hdus[1].data) == (PHA > 900).sum()
    with pytest.raises(fs.StageError, match="number of rows is not known"):
        output_on(backend, EVENTS, *chain, count_async(hdu=1))


def test_a_name_in_another_case_replaces_its_column():
    with astropy_open(piped(EVENTS, stages.map_batches(lambda b: {**b, "x": -b["x"]}, hdu=1))) as f:
        assert f[1].columns.names == ["TIME", "PHA", "X", "V"]
        assert np.array_equal(f[1].data["X"], -PHA / 2)


def twice_over(hdu):
    batches = hdu.batches()
    yield fs.Table(b[b["PHA"] > 9] for b in batches)
    yield fs.Table(b[b["PHA"] <= 9] for b in batches)


def returns(hdu):
    return hdu
    yield


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (twice_over, "looped over only once"),
        (lambda hdu: [fs.Table({"MEAN": 1.0})], "MEAN: a column needs one value for each row"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(fs.StageError, match=message):
        piped(EVENTS, replaced(make, hdu=1))


def test_an_hdu_that_is_returned_is_not_dropped():
    with pytest.raises(fs.StageError, match="by yield"):
        piped(EVENTS, fs.hdu_stage(returns)())


def test_keywords_that_the_stage_sets_stay_or_are_named():
    def add(hdu):
        hdu.header["TLMAX5"], hdu.header["TUNIT5"] = 9, "keV"
        yield fs.Table(({**b, "NEW": b["X"] * 0} for b in hdu.batches()), header=hdu.header)
        hdu.header["AFTER"] = 1

    def peak(hdu):
        pixels = hdu.read()
        hdu.header["DATAMAX"] = 7
        yield fs.Image(pixels.clip(0, 7), header=hdu.header)

    with astropy_open(piped(EVENTS, replaced(add, hdu=1), replaced(peak, hdu=0))) as hdus:
        assert (hdus[1].header["TLMAX5"], hdus[1].columns["NEW"].unit) == (9, "keV")
        assert hdus[0].header["DATAMAX"] == 7
    assert codes(EVENTS, replaced(add, hdu=1)) == ["late-edit"]


def test_raw_pixels_are_not_taken_for_physical_ones_in_silence():
    source = saved(fits.PrimaryHDU(np.array([40000], "u2")))
    stage = replaced(lambda hdu: [fs.Image(hdu.read(raw=True), header=hdu.header)])
    assert codes(source, stage) == ["raw-values"]


def test_a_saturated_value_beside_nulls():
    source = primary(axes=(3,), data=b"\0\7\xff", BLANK=0) + extension(
        "BINTABLE", axes=(1, 3), data=b"\0\7\xff", TFIELDS=1, TFORM1="B", TTYPE1="N", TNULL1=0
    )
    copy = stages.map_batches(lambda x: {"N": x["N"].copy()} if isinstance(x, fs.Batch) else x)
    with astropy_open(piped(source, copy), do_not_scale_image_data=True) as (image, table):
        assert (image.header["BLANK"], image.data.tolist()) == (0, [0, 7, 255])
        assert (table.header["TNULL1"], table.data["N"].tolist()) == (0, [0, 7, 255])


def test_a_rewritten_heap_column_keeps_its_substrings_and_its_dimensions():
    rows = (6).to_bytes(4) + bytes(4) + (6).to_bytes(4) + (6).to_bytes(4)
    cards = {"TTYPE1": "S", "TFORM1": "1PA(6):SSTR3", "TTYPE2": "V", "TFORM2": "1PB(6)"}
    data = rows + b"abcdef" + bytes(range(6))
    table = extension(
        "BINTABLE", axes=(16, 1), data=data, PCOUNT=12, TFIELDS=2, TDIM2="(3,2)", **cards
    )
    out = piped(
        primary() + table, stages.compute("W=V*2"), stages.where("S[2] == 'def' && W[1,2] == 6")
    )
    with fs.read(out).hdus() as hdus:
        header = [hdu.header for hdu in hdus][1]
    assert (header["NAXIS2"], header["TFORM1"], header["TDIM3"]) == (1, "1PA(6):SSTR3", "(3,2)")
