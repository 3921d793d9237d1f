import pickle

import anyio
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.stages import (
    bin,
    checksum,
    columns,
    compute,
    concat,
    gti,
    map_batches,
    rows,
    segment,
    select,
    to_bintable,
    where,
)
from tests.data.test_ascii import AGK3
from tests.support import (
    assert_valid,
    astropy_open,
    corpus_bytes,
    corpus_file,
    corpus_names,
    extension,
    headers_of,
    is_clean,
    piped,
    primary,
    ragged,
)
from tests.support.arrays import assert_same, events, fitscopy, read_all, saved, table_hdu

GTI = table_hdu("GTI", START=("D", [100.0, 10, 12]), STOP=("D", [101.0, 20, 15]))
DATA = saved(events(), GTI, checksum=True)
TABLE = read_all(DATA)[1]


def assert_rows(ours, theirs, index):
    for position in range(len(theirs.names)):
        assert_same(ours.column(position), theirs.column(position)[index])


@pytest.mark.parametrize(
    ("name", "hdu", "expression"),
    [
        ("PINT/J0030+0451_w323_ft1weights.fits", 1, "ENERGY > 500 && ZENITH_ANGLE < 90"),
        (
            "PINT/J0218_nicer_2070030405_cleanfilt_cut_bary.evt",
            1,
            "PI > 100 && EVENT_FLAGS == bxx11x000",
        ),
        ("astropy/chandra_time.fits", 1, "energy > 6000"),
        ("spark-fits/swift_events.fits", 1, "circle(500, 500, 90, X, Y) && GRADE <= 4"),
        ("stingray/chandra_noener_test.fits", 1, "pi % 2 == 0"),
        ("stingray/monol_testA.evt", 1, "PI > 300 .and. TIME - #TSTART > 100"),
        ("stingray/xte_gx_test.evt.gz", 1, "TIME > 0 && #row % 5 == 0"),
        ("astropy/variable_length_table.fits", 1, "xyz[1] > 11"),
        ("blackbox-images/varlen-bintable.fits", 1, "#row % 3 == 1"),
        ("blackbox-images/vtab.p.fits", 1, "#row % 3 == 1"),
        ("cfitsio/testprog.std", 5, "#row > 7"),
        ("spark-fits/test64bit1.fits", 1, "#row != 2"),
        ("astropy/ascii.fits", 1, "b > 30"),
    ],
)
def test_where_equals_fitscopy_on_real_files(name, hdu, expression, tmp_path):
    data = corpus_bytes(name)
    ours = read_all(piped(ragged(data, most=50_000), where(expression, hdu=hdu)))[hdu]
    assert 0 < len(ours) < len(read_all(data)[hdu])
    assert_same(ours, read_all(fitscopy(data, f"[{hdu}][{expression}]", tmp_path))[hdu])


def has_plain_tables(row):
    tiled = any(each.startswith(("tile:", "ztable")) for each in row["features"])
    return is_clean(row) and not tiled and {"bintable", "ascii"} & set(row["features"])


@pytest.mark.parametrize("name", corpus_names(has_plain_tables))
def test_real_tables_stay_valid(name, tmp_path):
    data = corpus_bytes(name)
    stages = where("#row % 2 == 1"), compute("ROW_=#row"), columns("ROW_,*"), checksum()
    out = piped(data, *stages)
    assert_valid(out, tmp_path)
    for before, after in zip(read_all(data), read_all(out), strict=True):
        if isinstance(before, fs.Batch) and after.names[0] == "ROW_":
            for position in range(len(before.names)):
                assert_same(after.column(position + 1), before.column(position)[::2])


def test_a_stage_acts_on_the_tables_that_it_fits(tmp_path):
    out = piped(ragged(DATA), where("ENERGY > 500 && GRADE < 4"))
    assert_rows(
        read_all(out)[1], TABLE, (TABLE["ENERGY"] > 500) & (TABLE["GRADE"] < 4).filled(False)
    )
    assert out.endswith(DATA[-5760:])
    assert "CHECKSUM" not in headers_of(out)[1]
    assert_valid(out, tmp_path)
    with pytest.raises(fs.StageError, match="HDU 2: where: no column ENERGY among START, STOP"):
        piped(DATA, where("ENERGY > 0", hdu="GTI"))
    with pytest.raises(fs.StageError, match=r"fits no HDU: in HDU 1, no column .*2 GTI \(bintable"):
        piped(DATA, where("MASS > 0"))
    with pytest.raises(fs.StageError, match="not compressed"):
        piped(corpus_bytes("astropy/m13_rice.fits"), rows(1, hdu=1))


@given(st.integers(1, 600), st.integers(0, 600), st.integers(1, 50))
def test_rows(first, more, step):
    stage = rows(f"{first}:{first + more}:{step}", hdu=1)
    out = piped(ragged(DATA), stage)
    assert_rows(read_all(out)[1], TABLE, slice(first - 1, first + more, step))
    assert piped(DATA, where("true", hdu=1), stage) == out


def test_rows_seeks_in_a_large_table():
    data = saved(table_hdu(N=("K", np.arange(1_000_000)), B=("B", np.zeros(1_000_000))))
    assert read_all(piped(data, rows("700000:700004:2")))[1]["N"].tolist() == [
        699999,
        700001,
        700003,
    ]


def test_counts_in_an_expression_are_the_final_ones():
    out = piped(DATA, columns("TIME"), where("TIME < 50"), where("#row > #NAXIS2 - 2", hdu=1))
    assert read_all(out)[1]["TIME"].tolist() == [49, 49.5]


def test_where_and_rows_on_groups(tmp_path):
    data = corpus_bytes("pyuvdata/1061316296.uvfits")
    before, out = (
        read_all(data)[0],
        piped(ragged(data, most=50_000), where("UU > 0"), rows("2:", hdu=0)),
    )
    assert_rows(read_all(out)[0], before, np.flatnonzero(before["UU"] > 0)[1:])
    assert_valid(out, tmp_path)


@pytest.mark.parametrize(
    ("items", "names"),
    [
        ("wave, time", ["WAVE", "TIME"]),
        ("-NAME;-*E", ["ENERGY"]),
        ("*,E=ENERGY", ["TIME", "E", "GRADE", "NAME", "WAVE"]),
        ("*,TIME,-#3", ["ENERGY", "NAME", "WAVE", "TIME"]),
        ("WAVE,COPY=WAVE,?A?E", ["WAVE", "COPY", "NAME"]),
    ],
)
def test_columns(items, names, tmp_path):
    out = piped(ragged(DATA), columns(items, hdu=1))
    ours = read_all(out)[1]
    assert ours.names == names
    for name in names:
        assert_same(ours[name], TABLE[{"E": "ENERGY", "COPY": "WAVE"}.get(name, name)])
    assert headers_of(out)[1]["PCOUNT"] == ("WAVE" in names) * TABLE["WAVE"].values.nbytes
    assert_valid(out, tmp_path)


def test_keywords_follow_their_column():
    keywords = {
        "TLMIN3": 1,
        "TCRPX2": 2.0,
        "TCTY3A": "a",
        "TP2_3": 4.0,
        "TPC1_2": 5.0,
        "TV3_1": 6.0,
    }
    keywords |= {
        "1CTYP3": "b",
        "12PC3A": 7.0,
        "2V3_X": 8.0,
        "LONP2": 9.0,
        "SPEC7": "mine",
        "TLMAX1": 0,
    }
    table = table_hdu(
        "T",
        keywords,
        A=("J", [1]),
        B=("J", [2], {"unit": "m"}),
        C=("2J", [[3, 4]], {"null": 4, "dim": "(2,1)"}),
    )
    header = headers_of(piped(saved(table), columns("C,B")))[1]
    moved = {"TLMIN1": 1, "TCRPX2": 2.0, "TCTY1A": "a", "TP2_1": 4.0, "TV1_1": 6.0, "1CTYP1": "b"}
    moved |= {"12PC1A": 7.0, "2V1_X": 8.0, "LONP2": 9.0, "SPEC7": "mine", "EXTNAME": "T"}
    moved |= {"TTYPE1": "C", "TFORM1": "2J", "TNULL1": 4, "TDIM1": "(2,1)"}
    assert dict(header.items()[8:]) == moved | {"TTYPE2": "B", "TFORM2": "J", "TUNIT2": "m"}


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (columns("TIME,TIME=ENERGY"), "two columns named TIME"),
        (columns("-*"), "no column would be left"),
        (compute("B=ENERGY", format="B"), "B: the value .* does not fit uint8"),
        (compute("B=NAME", format="E"), "are not E"),
    ],
)
def test_refusals(stage, message):
    with pytest.raises(fs.StageError, match=message):
        piped(DATA, stage)


def test_compute(tmp_path):
    stages = compute("energy=ENERGY/1000", unit="keV", format="E"), compute("G=GRADE*2", "WAVE=G+1")
    out = piped(ragged(DATA), *stages, compute("N=TIME", format="J"))
    ours, header = read_all(out)[1], headers_of(out)[1]
    assert ours.names == [*TABLE.names, "G", "N"]
    assert_same(ours["ENERGY"], (TABLE["ENERGY"].astype(float) / 1000).astype("f4"))
    assert_same(ours["WAVE"], TABLE["GRADE"] * 2 + 1)
    assert_same(ours["N"], TABLE["TIME"].round())
    assert (header["TUNIT2"], header.get("TDISP2"), header["PCOUNT"]) == ("keV", None, 0)
    assert_valid(out, tmp_path)


def test_stages_on_an_ascii_table(tmp_path):
    made = compute("RA=RAH + RAM / 60.", "M=N * 2", "TAG=NO + 'x'"), compute("F=EP", format="F7.1")
    out = piped(AGK3, *made, columns("TAG,RA,M,F,RAS"))
    with astropy_open(out) as hdus:
        assert list(hdus[1].data[0]) == ["+82 457x", 15.5, 4, 1960.4, 57480]  # it ignores E6.3
    assert np.isnan(read_all(out)[1]["RA"][1])
    assert_valid(piped(out, columns("-RAS")), tmp_path)


def test_gti_equals_fitscopy(tmp_path):
    name = "PINT/J0218_nicer_2070030405_cleanfilt_cut_bary.evt"
    times = read_all(corpus_file(name))[1]["TIME"]
    intervals = table_hdu(
        "STDGTI",
        {"TIMEZERO": 5.0},
        START=("D", times[[90, 9, 20]] - 5),
        STOP=("D", times[[99, 40, 30]] - 5),
    )
    (tmp_path / "gti.fits").write_bytes(saved(intervals))
    ours = read_all(piped(corpus_file(name), gti(tmp_path / "gti.fits")))[1]
    assert len(ours) >= 40
    assert_same(
        ours, read_all(fitscopy(corpus_bytes(name), "[1][gtifilter('gti.fits')]", tmp_path))[1]
    )
    assert read_all(piped(DATA, gti(DATA)))[1]["TIME"].tolist() == [
        *np.arange(10, 20.5, 0.5),
        100,
        100.5,
        101,
    ]
    with pytest.raises(fs.StageError, match="has no table"):
        gti(primary())


def test_concat(tmp_path):
    picture, second = fits.ImageHDU(np.eye(2), name="PICTURE"), events(70, seed=1)
    stream, out = saved(events(), picture, GTI) + saved(second, GTI, picture), bytearray()
    report = (fs.read(ragged(stream)) | concat()).run(out)
    _, table, image, intervals = read_all(out)
    assert_rows(TABLE, table, slice(500))
    assert_rows(read_all(saved(second))[1], table, slice(500, None))
    assert (image.shape, len(intervals), report.files) == ((2, 2), 6, 1)
    assert [each.code for each in report.warnings] == ["hdu-dropped"]
    assert_valid(out, tmp_path)
    with pytest.raises(
        fs.StageError, match=r"unlike the first: column 2 \(ENERGY\) has another unit"
    ):
        piped(DATA + piped(DATA, compute("ENERGY=ENERGY", format="E", unit="keV")), concat())


def test_segment_and_back(tmp_path):
    out = piped(ragged(DATA), segment(200, hdu=1))
    assert [(each.get("EXTVER"), each["NAXIS2"]) for each in headers_of(out)[1:]] == [
        (1, 200),
        (2, 200),
        (3, 100),
        (None, 3),
    ]
    assert_valid(out, tmp_path)
    assert piped(out, concat()) == piped(DATA, concat())


@pytest.mark.anyio
async def test_a_segment_goes_out_while_the_source_is_idle():
    data, out, arrived = saved(table_hdu(N=("K", np.arange(100)))), bytearray(), anyio.Event()

    async def source():
        yield data[: 5760 + 8 * 30]
        await arrived.wait()
        yield data[5760 + 8 * 30 :]

    def sink(chunk):
        out.extend(chunk)
        if len(out) == 3 * 2880:
            arrived.set()

    with anyio.fail_after(20):
        await (fs.read(source()) | where("N > 9") | segment(1000, seconds=0.05)).write(sink)
    assert read_all(out)[1]["N"].tolist() == list(range(10, 30))
    assert read_all(piped(out, concat()))[1]["N"].tolist() == list(range(10, 100))


@pytest.mark.parametrize("step", [1, 8])
def test_bin_equals_fitscopy_and_keeps_the_sky(step, tmp_path):
    data = corpus_bytes("spark-fits/swift_events.fits")
    out = piped(ragged(data, most=50_000), bin("X,Y", step=step))
    assert_same(read_all(out)[1], read_all(fitscopy(data, f"[1][bin (X,Y)={step}]", tmp_path))[0])
    assert_valid(piped(out, select(1)), tmp_path)
    with astropy_open(data) as before, astropy_open(out) as after:
        numbers = [before[1].columns.names.index(name) + 1 for name in "XY"]
        listed = WCS(before[1].header, keysel=["pixel"], colsel=numbers)
        x, y = (before[1].data[name].astype(float) for name in "XY")
        column, row = WCS(after[1].header).wcs_world2pix(*listed.wcs_pix2world(x, y, 1), 0)
        np.testing.assert_allclose(column, (x - 0.5) / step - 0.5, atol=1e-5)
        assert (after[1].data[row.round().astype(int), column.round().astype(int)] > 0).all()


def test_bin_over_a_range_or_the_data_with_weights():
    expected = np.histogram(TABLE["ENERGY"], 5, (0, 500), weights=TABLE["TIME"])[0]
    assert_same(read_all(piped(DATA, bin("ENERGY=0:500:100", weight="TIME")))[1], expected)
    out = piped(ragged(DATA), bin("GRADE,TIME", step=2))
    assert (read_all(out)[1].shape, read_all(out)[1].sum()) == ((125, 4), TABLE["GRADE"].count())
    assert WCS(fits.Header(headers_of(out)[1].items())).wcs_pix2world(0, 0, 0) == [0.5, 1]
    with pytest.raises(fs.LimitError):
        piped(DATA, bin("TIME,ENERGY", step=0.001))


@pytest.mark.parametrize(
    "name",
    corpus_names(
        lambda row: (
            {"ascii", "groups", "a3dtable"} & set(row["features"]) and "fz" not in row["path"]
        )
    ),
)
def test_to_bintable_keeps_the_values(name, tmp_path):
    data = corpus_bytes(name)
    out = piped(ragged(data, most=50_000), to_bintable())
    before, after = (
        [each for each in read_all(file) if isinstance(each, fs.Batch)] for file in (data, out)
    )
    for old, new in zip(before, after, strict=True):
        for position in range(len(old.names)):
            column = old.column(position)
            is_text = getattr(column, "dtype", np.dtype(int)).kind == "U"
            assert_same(new.column(position), np.ma.filled(column, "") if is_text else column)
    assert {each.get("XTENSION") for each in headers_of(out)}.isdisjoint({"TABLE", "A3DTABLE"})
    if name in corpus_names(is_clean):
        assert_valid(out, tmp_path)


def test_to_bintable_moves_the_axes_of_groups_and_renames_prototypes():
    data = corpus_bytes("pyuvdata/1061316296.uvfits")
    old, new = headers_of(data)[0], headers_of(piped(data, to_bintable()))[1]
    assert new[f"3CRVL{new['TFIELDS']}"] == old["CRVAL4"]
    image = extension("IUEIMAGE", axes=(2,), data=b"ab")
    assert piped(primary() + image, to_bintable())[2880:] == image.replace(b"IUEIMAGE", b"IMAGE   ")


def test_map_batches_keeps_the_header_right(tmp_path):
    def change(batch):
        return {**batch, "ENERGY": batch["ENERGY"] * np.float64(2), "SUM": batch["WAVE"].lengths}

    out = piped(ragged(DATA), map_batches(change, hdu=1))
    ours, header = read_all(out)[1], headers_of(out)[1]
    assert_same(ours["ENERGY"], TABLE["ENERGY"] * 2)
    assert_same(ours["SUM"], TABLE["WAVE"].lengths)
    assert_same(ours["WAVE"], TABLE["WAVE"])
    assert [header[key] for key in ("TFORM2", "TUNIT2", "TNULL3")] == ["1D", "eV", 7]
    assert_valid(out, tmp_path)
    with pytest.raises(fs.StageError, match="HDU 2: map_batches: no column ENERGY"):
        piped(DATA, map_batches(change))


def test_map_batches_may_drop_rows_and_take_ascii():
    async def first_row(batch):
        return {"RAH": batch["RAH"][:1], "EPOCH": batch["EP"][:1]}

    batch = read_all(piped(AGK3, map_batches(first_row)))[1]
    assert (batch["RAH"].tolist(), batch["EPOCH"].tolist()) == ([15], [1960.37])


def test_data_stages_can_be_pickled():
    stage = (
        where("TIME > 1")
        | gti(DATA)
        | compute("A=1")
        | columns("A,TIME")
        | segment(5, seconds=9)
        | concat()
        | bin("TIME")
    )
    assert piped(DATA, pickle.loads(pickle.dumps(stage))) == piped(DATA, stage)


def test_results_that_lose_rows_or_nulls_unasked_get_a_warning():
    def codes(stage):
        return [(each.code, each.hdu) for each in (fs.read(DATA) | stage).run(len).warnings]

    assert codes(rows("101:200")) == [("no-rows", 2)]
    assert codes(map_batches(lambda b: {"GRADE": b["GRADE"].data}, hdu=1)) == [("nulls-lost", 1)]
    assert codes(map_batches(lambda b: {"GRADE": b["GRADE"] + 1}, hdu=1)) == []


def test_lists_of_names_are_taken_and_other_types_refused():
    assert piped(DATA, columns(["TIME", "NAME"])) == piped(DATA, columns("TIME,NAME"))
    for make in (lambda: where(len), lambda: columns(3), lambda: bin(None)):
        with pytest.raises(fs.StageError, match="is given as text"):
            make()
