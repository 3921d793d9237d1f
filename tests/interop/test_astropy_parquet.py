"""Parquet that astropy wrote, as astropy reads it from the FITS file."""

import io
import sys

import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils.masked import Masked
from pyarrow import parquet

import fitsstream as fs
from tests.support import fitsverify, headers_of, ragged
from tests.support.arrays import read_all


@pytest.fixture
def written(tmp_path):
    def write(table, **options):
        table.write(path := tmp_path / "table.parquet", overwrite=True, **options)
        return path

    return write


def converted(source):
    out = bytearray()
    report = fs.read(source).run(out)
    return bytes(out), {each.code: each.message for each in report.warnings}


def read_back(data, kind=Table):
    return kind.read(io.BytesIO(data), format="fits")


def masked_table():
    cube = np.arange(18, dtype="i2").reshape(3, 2, 3)
    return Table(
        {
            "REAL": MaskedColumn([0.5, 1.5, 2.5], mask=[1, 0, 0], unit="erg / (cm2 s)", dtype="f4"),
            "COUNT": MaskedColumn([0, 255, 7], mask=[0, 0, 1], unit="km / s", dtype="u1"),
            "NAME": MaskedColumn(["Vega", "Mira", "Deneb"], mask=[0, 1, 0]),
            "CODE": MaskedColumn([b"a", b"bc", b"d"], mask=[0, 0, 1]),
            "SEEN": MaskedColumn([True, False, True], mask=[0, 0, 1]),
            "CUBE": MaskedColumn(cube, mask=cube % 7 == 1),
            "WHOLE": MaskedColumn([1, 2, 3], unit="mag(AB)"),
            "WHOLE.mask": [True, False, True],
        }
    )


@pytest.mark.parametrize("form", ["parquet", "arrow", "stream"])
def test_masks_units_and_shapes_come_through(form, written, tmp_path):
    table = masked_table()
    source = written(table)
    arrow = parquet.read_table(source)
    if form == "arrow":
        with pa.ipc.new_file(source := tmp_path / "table.arrow", arrow.schema) as writer:
            writer.write_table(arrow, max_chunksize=2)
    elif form == "stream":
        source = arrow.to_reader(max_chunksize=1)
    data, warnings = converted(source)
    assert (warnings, fitsverify(data, tmp_path)[0]) == ({}, [])
    back = read_back(data)
    assert back.colnames == table.colnames
    for name in ("REAL", "COUNT", "CUBE", "WHOLE", "WHOLE.mask"):
        assert back[name].tolist() == table[name].tolist()
    assert [back[name].unit for name in ("REAL", "COUNT")] == ["erg / (cm2 s)", "km / s"]
    header, batch = headers_of(data)[1], read_all(ragged(data))[1]
    assert (header["TUNIT2"], header["TUNIT7"]) == ("km s-1", "mag(AB)")
    assert [batch[name].tolist() for name in ("NAME", "CODE", "SEEN")] == [
        ["Vega", "", "Deneb"],
        ["a", "bc", ""],
        [True, False, None],
    ]


def test_coordinates_and_times_are_objects_again(written, tmp_path):
    table = QTable(
        {
            "PLACE": SkyCoord([10, 20], [-5, 5], unit="deg", frame="galactic"),
            "WHEN": Time([58000.25, 58001.5], format="mjd", scale="tt"),
            "SOME": Time(Masked([58000.0, 58001.0], mask=[False, True]), format="mjd"),
            "SIZE": Masked([1.0, 2.0] * units.m, mask=[True, False]),
        }
    )
    data, warnings = converted(written(table))
    assert (warnings, fitsverify(data, tmp_path)[0]) == ({}, [])
    back = read_back(data)
    assert back.colnames == table.colnames
    assert (back["PLACE"].frame.name, back["PLACE"].l.deg.tolist()) == ("galactic", [10, 20])
    assert (back["WHEN"].scale, back["WHEN"].mjd.tolist()) == ("tt", [58000.25, 58001.5])
    assert back["SOME"].mask.tolist() == [False, True]
    assert (back["SIZE"].tolist(), back["SIZE"].unit) == ([None, 2], "m")


def test_what_is_said_of_a_column(written, tmp_path):
    long = "the flux, " * 12 + "in all"
    columns = [
        Column([1.5], "A", description=long, format="9.3f", meta={"ucd": "phot.flux"}),
        Column([2], "B", description="größe", format="%5d"),
        Column([2.5], "C", format="{:.2e}"),
        Column(["x"], "D", format="{!r}"),
    ]
    data, warnings = converted(written(Table(columns)))
    assert (warnings, fitsverify(data, tmp_path)) == ({}, ([], []))
    header, back = headers_of(data)[1], read_back(data)
    assert (header["TCOMM1"], header["TUCD1"]) == (long, "phot.flux")
    assert [header.get(f"TDISP{n}") for n in (1, 2, 3, 4)] == ["F9.3", "I5", "E10.2", None]
    assert (back["A"].description, back["B"].description) == (long, "größe")
    assert back["A"].meta == {"ucd": "phot.flux"}


def test_keywords_are_kept_or_named(written, tmp_path):
    kept = {"EXTNAME": "CAT", "exptime": 3.5, "LIVE": True, "a long name": 4, "YEAR": "1999"}
    odd = {"comments": ["one", "two"], "HISTORY": "made", "GAIN": (2, "e/ADU"), "D": 3 * units.m}
    lost = {"nested": {"a": 1}, "several": [1, 2], "BAD": np.nan, "WHO": "Ångström", "NAXIS2": 9}
    data, warnings = converted(written(Table({"N": [1]}, meta=kept | odd | lost)))
    assert fitsverify(data, tmp_path) == ([], [])
    header = headers_of(data)[1]
    assert {key: header[key] for key in kept} == kept
    assert (header["COMMENT"], header["HISTORY"]) == (["one", "two"], ["made"])
    assert (header.card("GAIN").comment, header["D"], header.card("D").unit) == ("e/ADU", 3, "m")
    assert set(warnings["lost-metadata"].partition("without ")[2].split(", ")) == set(lost)


def test_notes_on_columns_that_another_program_changed(written):
    table = masked_table()["REAL", "COUNT"]
    table["PLACE"] = SkyCoord([1, 2, 3], [4, 5, 6], unit="deg")
    table["REAL"].description = "kept"
    arrow = parquet.read_table(written(table)).drop_columns(["COUNT", "PLACE.dec"])
    back = read_back(converted(arrow.append_column("NEW", pa.array([7, 8, 9])))[0])
    assert back.colnames == ["REAL", "COUNT.mask", "PLACE.ra", "NEW"]
    assert (back["REAL"].tolist(), back["REAL"].description) == ([None, 1.5, 2.5], "kept")


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("table_meta_yaml", "datatype: ["),
        ("table_meta_yaml", "[" * 5000),
        ("table_meta_yaml", "meta: {A: !!python/name:math.pi '', B: !!bool what}"),
        ("IVOA.VOTable-Parquet.content", "<VOTABLE"),
    ],
    ids=range(4),
)
def test_notes_that_make_no_sense_cost_no_rows(key, text):
    data, warnings = converted(pa.table({"N": [1, 2]}, metadata={key: text}))
    assert (read_all(data)[1]["N"].tolist(), list(warnings)) == ([1, 2], ["lost-metadata"])


def test_without_yaml_the_loss_is_reported(written, monkeypatch):
    path = written(masked_table()["REAL",])
    monkeypatch.setitem(sys.modules, "yaml", None)
    monkeypatch.delitem(sys.modules, "fitsstream.interop.arrow.astropy_yaml", raising=False)
    data, warnings = converted(path)
    assert read_all(data)[1].names == ["REAL", "REAL.mask"]
    assert "pip install pyyaml" in warnings["lost-metadata"]


def test_units_from_a_votable(written):
    said = {"V": {"unit": "km / s", "ucd": "spect.dopplerVeloc", "description": "speed"}}
    path = written(Table({"V": [1.5]}), format="parquet.votable", metadata=said)
    header = headers_of(converted(path)[0])[1]
    found = [header[key] for key in ("TUNIT1", "TUCD1", "TCOMM1")]
    assert found == ["km s-1", "spect.dopplerVeloc", "speed"]
