"""Whatever speaks of a column stays with it."""

import io
import random
import re

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, QTable

import fitsstream as fs
from fitsstream.stages import columns, compute, map_batches, to_bintable
from tests.stages.test_tables import has_plain_tables
from tests.support import assert_valid, corpus_bytes, corpus_names, headers_of, piped
from tests.support.arrays import saved, table_hdu
from tests.support.timed import run


def three(cards):
    return saved(table_hdu("T", cards, P=("J", [1]), Q=("J", [2]), R=("J", [3])))


@fs.hdu_stage
def backwards(hdu):
    pieces = ({name: batch[name] for name in batch.names[:0:-1]} for batch in hdu.batches())
    yield fs.Table(pieces, header=hdu.header)


@pytest.mark.parametrize("stage", [columns("R,Q"), backwards(hdu=1)])
@pytest.mark.parametrize("form", ["TDOC{}", "TWAVE{}", "TRPIX{}A", "UCD{}", "2CDL{}L", "1CTY{}P"])
def test_keywords_of_no_standard_follow_their_column(form, stage):
    out, said = run(three({form.format(1): "of P", form.format(3): "of R"}), stage)
    assert {k: v for k, v in headers_of(out)[1].items() if str(v).startswith("of ")} == {
        form.format(1): "of R"
    }
    assert form[0].isdigit() or form.format(1) in said["keyword-removed"]


def test_other_numbers_are_left_alone():
    cards = {"TEMP1": 1, "TIME3": 2, "TLM2FITS": 3, "ONTIME3": 4, "HDUCLAS1": "X", "TSENS1": 5}
    cards |= {"TSENS4": 6, "TBIAS": 7, "TBIAS1": 8, "TAMP01": 9, "2DSVAL1": "1:2"}
    out, said = run(three(cards | {"NOTE3": ("of R", "about column 3")}), columns("R"))
    header = headers_of(out)[1]
    assert ({key: header[key] for key in cards}, header["NOTE1"], said) == (cards, "of R", {})


def test_lists_of_names_follow():
    data = three({"MTYPE1": "pos", "MFORM1": "p,q", "TSORTKEY": "R,-Q,P", "DSTYP1": "Q"})
    keys = "MTYPE1", "MFORM1", "TSORTKEY", "DSTYP1"

    def after(stage):
        return [headers_of(piped(data, stage))[1].get(key) for key in keys]

    assert after(columns("*,Y=Q")) == ["pos", "p,Y", "R,-Y,P", "Y"]
    assert after(columns("-Q")) == [None, None, "R", "Q"]
    assert after(compute("R=R%2")) == ["pos", "p,q", None, "Q"]


def test_the_range_of_replaced_values_is_named():
    out, said = run(three({"TLMAX2": 5, "TLMAX3": 6}), compute("Q=Q*10"))
    assert [key for key in headers_of(out)[1] if "TLM" in key] == ["TLMAX3"]
    assert "TLMAX2" in said["keyword-removed"]


def rich_table():
    table = QTable()
    table["ID"] = Column([1, 2], description="it's a name: " + "very " * 40, meta={"k": [1, 2]})
    table["A"] = SkyCoord([1, 2], [3, 4], unit="deg")
    table["B"] = SkyCoord([5, 6], [7, 8], unit="deg", frame="fk5")
    table["no"] = MaskedColumn([1.0, 2.0], mask=[False, True], description="masked")
    table["L"] = [1, 2] * u.m
    table.meta["comments"] = ["mine"]
    table.write(buffer := io.BytesIO(), format="fits", serialize_method={MaskedColumn: "data_mask"})
    return table, buffer.getvalue()


@pytest.mark.parametrize(
    ("stage", "names", "undone"),
    [
        (columns("-A.*"), "ID B no L", ""),
        (columns("B.*,L"), "B L", ""),
        (columns("ID"), "ID", ""),
        (columns("-B.dec,-ID"), "A B.ra no L", "B"),
        (columns("*,RA=A.ra"), "ID RA A.dec B no L", "A"),
        (columns("*,yes=no,N=ID,SIZE=L"), "N A B yes SIZE", ""),
        (columns("ID=L,L=ID"), "ID L", ""),
        (compute("L=L/1000", unit="km"), "ID A B no L", ""),
        (compute("A=1"), "ID A.ra A.dec B no L A", "A"),
        (map_batches(lambda batch: {key: batch[key] for key in ("L", "B.ra", "B.dec")}), "L B", ""),
    ],
)
def test_astropy_reads_its_own_notes(stage, names, undone, tmp_path):
    before, data = rich_table()
    out, said = run(data, stage)
    after = QTable.read(io.BytesIO(out))
    assert (after.colnames, after.meta["comments"]) == (names.split(), ["mine"])
    assert re.findall(r"COMMENT on (\w+)", said.get("keyword-removed", "")) == list(undone)
    for column in after.itercols():
        name = column.info.name
        if name == "B":
            assert (column.frame.name, list(column.dec.deg)) == ("fk5", [7, 8])
        elif name in ("no", "yes"):
            assert (column.tolist(), column.description) == ([1, None], "masked")
        elif getattr(column, "unit", None) in (u.m, u.km):
            assert u.allclose(column, before["L"])
        elif column.info.description:
            assert (column.description, column.meta) == (before["ID"].description, {"k": [1, 2]})
    assert_valid(out, tmp_path)


def test_notes_that_are_not_understood_are_removed():
    out, said = run(rich_table()[1].replace(b"datatype: ", b"whatever: ", 1), columns("ID"))
    assert headers_of(out)[1]["COMMENT"] == ["mine"] and "COMMENT" in said["keyword-removed"]


# Told apart here by a list, and in the package by rules.
INDEXED = re.compile(
    r"(T(?:UNIT|LMIN|LMAX|CTYP|CRVL|CRPX|CDLT|CUNI|CNA|COMM|UCD|UTYP|DESC|DDES|PACK|EVTB|WAVE|WMIN"
    r"|WMAX|DET[YZ]|RPIX|RVAL|DELT|ROTA|COLU|CLAS|MARK)|LONP|LATP|\dC(?:TYP|RVL|RPX|DLT|ROT))(\d+)"
)


def by_column(header):
    found = {header[f"TTYPE{n}"]: {} for n in range(1, header["TFIELDS"] + 1)}
    for key, value in header.items():
        if match := INDEXED.fullmatch(key):
            found[header[f"TTYPE{match[2]}"]][match[1]] = value
    return found


def random_stage(rng, expected, index):
    """A stage, and what each column's keywords are after it."""
    names, fresh = list(expected), f"NEW{rng.randrange(10**6)}"
    some = rng.sample(names, rng.randint(1, len(names)))
    numbers = [f"#{names.index(name) + 1}" for name in some]
    kind = rng.choice(["keep", "rename", "compute", "function"])
    if kind == "keep":
        return columns(numbers, hdu=index), {name: expected[name] for name in some}
    if kind == "rename":
        renamed = {fresh if name == some[0] else name: each for name, each in expected.items()}
        return columns("*", f"{fresh}={numbers[0]}", hdu=index), renamed
    if kind == "compute":
        return compute(f"{fresh}=#row", hdu=index), expected | {fresh: {}}
    stage = map_batches(lambda batch: {name: batch[name] for name in some}, hdu=index)
    return stage, {name: expected[name] for name in some}


@pytest.mark.parametrize("name", corpus_names(has_plain_tables))
def test_after_any_chain_each_keyword_is_with_its_column(name):
    rng, data = random.Random(name), corpus_bytes(name)
    for index, header in list(enumerate(headers_of(data)))[:4]:
        count = header.get("TFIELDS", 0)
        names = {str(header.get(f"TTYPE{n + 1}", "")).upper() for n in range(count)} - {""}
        if not count or len(names) < count:
            continue
        stages = [fs.stages.rows("1:3", hdu=index)]
        stages += [to_bintable(hdu=index)] * (header["XTENSION"] != "BINTABLE")
        marks = {f"TMARK{n}": n for n in range(1, count + 1, 2)}
        marked = piped(data, *stages, fs.stages.set(hdu=index, **marks))
        for _ in range(2):
            expected, chain = by_column(headers_of(marked)[index]), []
            for _ in range(rng.randint(1, 4)):
                stage, expected = random_stage(rng, expected, index)
                chain.append(stage)
            assert by_column(headers_of(piped(marked, *chain))[index]) == expected
