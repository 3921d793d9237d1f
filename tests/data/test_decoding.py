import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import checksum, where
from tests.support import corpus_bytes, extension, primary, ragged
from tests.support.arrays import events, read_all, saved


def image(values, **keywords):
    bitpix = 8 * values.itemsize * (-1 if values.dtype.kind == "f" else 1)
    return primary(axes=values.shape[::-1], bitpix=bitpix, data=values.tobytes(), **keywords)


def table(row, count=1, width=None, **keywords):
    fields = sum(key.startswith("TFORM") for key in keywords)
    axes = (len(row) // count if width is None else width, count)
    data = primary() + extension("BINTABLE", axes=axes, data=row, TFIELDS=fields, **keywords)
    return read_all(ragged(data))[1]


@pytest.mark.parametrize(
    ("stored", "zero", "physical"),
    [("u1", -128, "i1"), (">i2", 2**15, "u2"), (">i4", 2**31, "u4"), (">i8", 2**63, "u8")],
)
def test_offset_integers_are_exact(stored, zero, physical):
    limits = np.iinfo(stored)
    values = np.array([limits.min, limits.min + 1, limits.max], stored)
    (read,) = read_all(image(values, BZERO=float(zero)))
    assert (read.dtype, read.tolist()) == (physical, [int(each) + zero for each in values])
    (raw,) = read_all(image(values, BZERO=zero), raw=True)
    assert (raw.dtype.isnative, raw.tolist()) == (True, values.tolist())


def test_blank_is_a_mask_on_integers_and_nan_once_scaled():
    values = np.array([[1, -99]], ">i2")
    assert read_all(image(values, BLANK=-99, BZERO=10))[0].tolist() == [[11, None]]
    (scaled,) = read_all(image(values, BLANK=-99, BSCALE=0.5, BZERO=1))
    np.testing.assert_array_equal(scaled, [[1.5, np.nan]])


def test_ieee_specials_keep_their_bits():
    values = np.array([0x7F800000, 0xFF800000, 0x80000000, 1, 0x7FC00123], ">u4").view(">f4")
    (read,) = read_all(image(values, BLANK=0))
    assert read.astype(">f4").tobytes() == values.tobytes()


@pytest.mark.parametrize("shape", [(300_000,), (700, 500), (3, 400, 400), (5, 9000, 2, 3)])
def test_slabs_are_bounded_and_say_where_they_lie(shape):
    values = np.arange(np.prod(shape), dtype=">i4").reshape(shape)
    rebuilt, slabs = np.zeros(shape, int), 0
    with fs.read(ragged(image(values), most=300_000)).hdus() as hdus:
        for slab in next(hdus).batches():
            assert slab.data.nbytes <= 1 << 20
            assert slab.data.shape[-1] == shape[-1] or len(shape) == 1
            rebuilt[slab.index] += slab.data
            slabs += 1
    assert 1 < slabs < 10
    assert (rebuilt == values).all()


def test_hdus_without_pixels_and_with_very_many_axes():
    data = primary() + extension("IMAGE", axes=(3, 0)) + extension("DUMP", axes=(2,), data=b"ab")
    data += extension("IMAGE", axes=(2, *[1] * 997, 3), data=b"abcdef")
    nothing, empty, dump, many = read_all(data)
    assert (nothing, empty, dump.tobytes(), many.shape) == (None, None, b"ab", (3, 2))


def test_logicals_bits_and_text():
    row = b"TF\0" + bytes([0b10100000, 0b10000000]) + b" a \0junk" + b"ab  c\0de" + "é".encode()
    batch = table(
        row, TFORM1="3L", TFORM2="9X", TFORM3="8A", TFORM4="8A", TDIM4="(2,2,2)", TFORM5="2A"
    )
    assert [batch.column(n)[0].tolist() for n in (0, 1, 3)] == [
        [True, False, None],
        [True, False, True, *[False] * 5, True],
        [["ab", ""], ["c", "de"]],
    ]
    assert (batch.column(2)[0], batch.column(4)[0]) == (" a", "é")


def test_odd_columns_do_not_cost_the_others():
    forms = {"TFORM1": "0J", "TFORM2": "4B", "TFORM3": "2?", "TFORM4": "B", "TFORM5": "B"}
    names = {"TTYPE2": "x", "TTYPE4": "X", "TTYPE5": "x"}
    batch = table(bytes(range(8)), **forms, **names, TDIM2="(3,1)")
    assert batch.names == ["", "x", "", "X", "x"]
    assert batch.column(0).shape == (1, 0)
    assert (batch["x"].tolist(), batch["X"].tolist()) == ([[[0, 1, 2]]], [6])
    assert batch.column(4).tolist() == [7]
    with pytest.raises(fs.FormatError, match=r"column 3 cannot be decoded: TFORM3 is '2\?'"):
        batch.column(2)
    with pytest.raises(KeyError, match="no column Y"):
        batch["Y"]


def test_rows_wider_than_their_fields_and_rows_of_nothing():
    assert table(b"\1..\2..", 2, TFORM1="B").column(0).tolist() == [1, 2]
    assert len(table(b"", 5, width=0)) == 5
    assert table(b"", 0, width=4, TFORM1="E").column(0).dtype == np.float32


def test_group_parameters_of_one_name_are_summed_in_double_precision():
    values = np.array([[0.25, 1e-7, 7, 1, 2], [0.5, 2e-7, 8, 3, 4]], ">f4")
    names = {"PTYPE1": "DATE", "PZERO1": 2450000.5, "PTYPE2": "DATE", "PTYPE3": "U", "PSCAL3": 2}
    counts = {"GROUPS": True, "PCOUNT": 3, "GCOUNT": 2, "BSCALE": 10}
    (batch,) = read_all(
        primary(axes=(0, 2, 1), bitpix=-32, data=values.tobytes(), **counts, **names)
    )
    assert batch.names == ["DATE", "U", "DATA"]
    assert (batch["date"] == values[:, 0].astype(float) + 2450000.5 + values[:, 1]).all()
    assert (batch["U"].tolist(), batch["DATA"].tolist()) == ([14, 16], [[[10, 20]], [[30, 40]]])


@pytest.mark.anyio
async def test_the_async_view():
    data = saved(fits.PrimaryHDU(np.eye(3)), events(3000), events(5))
    seen = []
    async with (fs.read(ragged(data)) | checksum() | where("#row > 2")).hdus() as hdus:
        async for hdu in hdus:
            if hdu.index == 1:
                starts = [(batch.start, len(batch)) async for batch in hdu.batches()]
                assert starts[-1][0] + starts[-1][1] == hdu.header["NAXIS2"] == 2998
            else:
                seen.append((hdu.name, hdu.kind, len(await hdu.read())))
    assert seen == [("PRIMARY", "image", 3), ("EVENTS", "bintable", 3)]


def test_data_is_read_once_and_skipped_if_unread():
    with fs.read(corpus_bytes("astropy/test0.fits")).hdus() as hdus:
        _, first, second = next(hdus), next(hdus), next(hdus)
        assert second.read().shape == (40, 40)
        for hdu in (first, second):
            with pytest.raises(fs.StageError, match="has streamed past"):
                hdu.read()


@pytest.mark.parametrize(
    "data", [image(np.zeros((2, 101), "u1")), saved(events(1))], ids=["image", "table"]
)
def test_the_row_limit(data):
    size = 101 if len(data) == 5760 else 26 + 4 * len(read_all(data)[1]["WAVE"][0])
    for limit in (size, size - 1):
        with fs.read(data, limits=fs.Limits(row=limit)).hdus() as hdus:
            if limit == size:
                assert [hdu.read() for hdu in hdus][-1] is not None
            else:
                with pytest.raises(fs.LimitError, match=f"takes {size} bytes, over the row limit"):
                    [hdu.read() for hdu in hdus]
