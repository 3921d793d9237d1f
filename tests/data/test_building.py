import numpy as np
import pytest
from astropy import units
from astropy.table import Table as AstropyTable
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import fitsstream as fs
from tests.support import assert_valid, astropy_open, corpus_bytes, fitsverify, headers_of, ragged
from tests.support.arrays import assert_same, events, read_all, saved

REAL_TYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"]


def built(*hdus, **options):
    fs.build(*hdus, **options).run(out := bytearray())
    return bytes(out)


@given(npst.arrays(st.sampled_from(REAL_TYPES), npst.array_shapes(max_dims=4)), st.integers(1, 4))
def test_images_survive(values, pieces):
    data = built(fs.Image(values))
    (read,) = read_all(ragged(data))
    assert (read.dtype, read.shape, read.tobytes()) == (
        values.dtype,
        values.shape,
        values.tobytes(),
    )
    assert built(fs.Image(iter(np.array_split(values, pieces)))) == data
    assert built(fs.Image(np.array_split(values.ravel(), pieces), shape=values.shape)) == data
    with astropy_open(data) as hdus:
        np.testing.assert_array_equal(hdus[0].data, values)


@st.composite
def a_column(draw, count):
    kind = draw(st.sampled_from(["fixed", "ragged", "text", "masked"]))
    if kind == "text":
        words = st.text("ab c'", max_size=5).map(str.rstrip)
        cells = draw(st.lists(words, min_size=count, max_size=count))
        return np.array(cells, draw(st.sampled_from(["U5", np.dtypes.StringDType()])))
    if kind == "masked":
        values = draw(
            npst.arrays(st.sampled_from(["u2", "i4", "?"]), count, elements=st.booleans())
        )
        return np.ma.MaskedArray(values, draw(npst.arrays(bool, count)))
    dtype = draw(st.sampled_from([*REAL_TYPES, "?", "c8", "c16"]))
    if kind == "fixed":
        return draw(npst.arrays(dtype, (count, *draw(npst.array_shapes(min_dims=0, max_side=3)))))
    offsets = np.cumsum([0, *draw(st.lists(st.integers(0, 4), min_size=count, max_size=count))])
    return fs.Ragged(draw(npst.arrays(dtype, int(offsets[-1]))), offsets)


tables = st.integers(0, 8).flatmap(lambda count: st.lists(a_column(count), min_size=1, max_size=5))


@given(tables, st.integers(0, 8))
def test_tables_survive(columns, cut):
    parts = (slice(cut), slice(cut, None))
    batches = ({f"C{n}": each[part] for n, each in enumerate(columns)} for part in parts)
    read = read_all(ragged(built(fs.Table(batches))))[1]
    for n, column in enumerate(columns):
        assert_same(read.column(n), column)
        assert (
            getattr(read.column(n), "values", read.column(n)).dtype
            == getattr(column, "values", column).dtype
        )


def test_others_read_what_is_built(tmp_path):
    batch = {
        "U": np.array([0, 2**64 - 1], "u8"),
        "M": np.ma.array([1, 2], "i2", mask=[True, False]),
        "GRID": np.arange(12.0).reshape(2, 2, 3),
        "S": ["ab", "c"],
        "BITS": np.array([[1, 0, 1], [0, 1, 1]], bool),
        "V": [np.arange(3.0), np.arange(1.0)],
    }
    table = fs.Table(
        [batch, batch], name="T", units={"GRID": "m"}, formats={"BITS": "3X", "S": "8A", "V": "PE"}
    )
    sky = fs.Image(np.ma.masked_equal(np.eye(2, dtype="i2"), 0), name="SKY", header={"BUNIT": "Jy"})
    data = built(sky, table, header={"OBJECT": "x" * 100})
    assert fitsverify(data, tmp_path) == ([], [])
    with astropy_open(data) as hdus:
        assert (hdus[0].header["OBJECT"], hdus["SKY"].header["BUNIT"]) == ("x" * 100, "Jy")
        np.testing.assert_array_equal(hdus["SKY"].data, [[1, np.nan], [np.nan, 1]])
        theirs = hdus["T"].data
        assert hdus["T"].columns.formats == ["1K", "1I", "6D", "8A", "3X", "1PE(3)"]
        assert (hdus["T"].columns["GRID"].unit, theirs["M"][0]) == ("m", hdus["T"].header["TNULL2"])
        for name in ("U", "GRID", "S", "BITS"):
            assert theirs[name][2:].tolist() == np.asarray(batch[name]).tolist()
        assert theirs["V"][2].tolist() == [0, 1, 2]


@pytest.mark.anyio
async def test_batches_and_a_header_that_were_read_can_be_written(tmp_path):
    data = saved(events(), checksum=True)
    async with fs.read(data).hdus() as hdus:
        await anext(hdus)
        hdu = await anext(hdus)
        await fs.build(fs.Table(hdu.batches(), header=hdu.header)).write(out := bytearray())
    assert_same(read_all(out)[1], read_all(data)[1])
    assert [headers_of(out)[1][key] for key in ("EXTNAME", "TUNIT2", "TDISP2")] == [
        "EVENTS",
        "eV",
        "F8.2",
    ]
    assert_valid(out, tmp_path)


def test_nothing_at_all(tmp_path):
    assert_valid(built(fs.Table([]), fs.Image([])), tmp_path)
    assert len(headers_of(built())) == 1


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([{"A": [1], "B": [1, 2]}], "differ in length"),
        ([{"A": [1]}, {"B": [1]}], r"the columns \['A'\], but this batch has \['B'\]"),
        ([{"A": ["a"]}, {"A": ["abc"]}], "A: 'abc' is longer than the column's 1 characters"),
        ([{"A": ["é"]}], "A: its text contains 'é'"),
        ([{"A": np.int8([1])}, {"A": [300]}], "A: the value 300 does not fit int8"),
        ([{"A": [1]}, {"A": [0.5]}], "A began with values of int64, and now has float64"),
        ([{"A": [1]}, {"A": np.ma.array([1], mask=True)}], "A: there are nulls, but no TNULL"),
        ([{"A": np.ma.array([255], "u1")}], "255 is also the one that marks nulls"),
        ([{"A": np.zeros((1, 2))}, {"A": np.zeros((1, 3))}], r"shape \(2,\), but these have"),
        ([{"A": np.zeros(1, "M8[s]")}], "A: FITS has no type for values of datetime64"),
        ([np.zeros(3)], "expected a mapping of columns"),
    ],
)
def test_what_cannot_be_stored_is_refused(batches, message):
    with pytest.raises(fs.StageError, match=message):
        built(fs.Table(batches))


def test_too_few_pixels_are_refused():
    with pytest.raises(fs.StageError, match="promises 32 data bytes"):
        built(fs.Image([np.zeros(3)], shape=(2, 2)))


@pytest.mark.parametrize(
    "name", ["blackbox-images/varlen-bintable.fits", "astropy/chandra_time.fits"]
)
def test_a_table_from_astropy_keeps_its_values_and_nulls(name):
    with astropy_open(corpus_bytes(name)) as hdus:
        data = built(fs.Table(hdus[1].data, header=hdus[1].header))
        nulls = {key: value for key, value in hdus[1].header.items() if key.startswith("TNULL")}
    assert {key: value for key, value in headers_of(data)[1].items() if "TNULL" in key} == nulls
    assert_same(read_all(data)[1], read_all(corpus_bytes(name))[1])


def test_unmasked_integers_keep_the_null_value_of_their_header():
    table = fs.Table({"B": [1, -9], "A": [5, -9]}, header={"TTYPE1": "A", "TNULL1": -9})
    image, batch = read_all(built(fs.Image([[1, 2], [-9, 4]], header={"BLANK": -9}), table))
    assert image.tolist() == [[1, 2], [None, 4]]
    assert (batch["A"].tolist(), batch["B"].tolist()) == ([5, None], [1, -9])


def test_astropy_units_are_written():
    table = fs.Table(AstropyTable({"A": [1.0] * units.keV, "T": [2.0]}), units={"t": units.s})
    image, columns = headers_of(built(fs.Image(np.eye(2) * units.Jy), table))
    assert (image["BUNIT"], columns["TUNIT1"], columns["TUNIT2"]) == ("Jy", "keV", "s")
