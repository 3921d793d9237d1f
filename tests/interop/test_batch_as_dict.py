"""A batch in the hands of libraries that want a dict of columns."""

import copy
import json
import pickle

import pandas
import polars
import pyarrow as pa
import pytest
from astropy.table import QTable, Table

from tests.support.arrays import events, objects, read_all, saved, table_hdu

COLUMNS = {"N": [4, 5], "X": [0.5, 1.5], "S": ["a", "bc"]}


def small():
    hdu = table_hdu(
        N=("J", COLUMNS["N"]), X=("E", COLUMNS["X"], {"unit": "m"}), S=("2A", COLUMNS["S"])
    )
    return read_all(saved(hdu))[1]


@pytest.mark.parametrize("count", [0, 1, 2])
def test_each_library_gets_every_row_and_column(count):
    batch, expected = small()[:count], {name: each[:count] for name, each in COLUMNS.items()}
    assert pandas.DataFrame(batch).to_dict("list") == expected
    assert pandas.DataFrame(batch, columns=["X"]).to_dict("list") == {"X": expected["X"]}
    assert polars.DataFrame(batch).to_dict(as_series=False) == expected
    assert pa.table(batch).to_pydict() == expected
    assert {name: each.tolist() for name, each in Table(batch).items()} == expected
    assert QTable(batch)["X"].unit == "m"


def test_pandas_gets_nulls_and_arrays():
    batch = read_all(saved(events(50)))[1]
    frame = pandas.DataFrame(batch)
    assert frame["GRADE"].isna().tolist() == batch["GRADE"].mask.tolist() != [False] * 50
    assert [each.tolist() for each in frame["WAVE"]] == batch["WAVE"].tolist()
    even = read_all(saved(table_hdu(V=("PJ()", objects([[1, 2], [3, 4]])))))[1]
    assert [each.tolist() for each in pandas.DataFrame(even)["V"]] == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="dimension"):
        pandas.DataFrame(read_all(saved(table_hdu(V=("2J", [[1, 2], [3, 4]]))))[1])


def test_a_repeated_name_loses_no_column():
    data = saved(table_hdu(A=("J", [1]), B=("J", [2]))).replace(b"'B       '", b"'A       '")
    batch = read_all(data)[1]
    assert (list(batch), batch["A"].tolist()) == (["A", "A"], [1])
    assert pandas.DataFrame(batch).to_dict("list") == {"A": [1], "#2": [2]}


def test_it_is_still_a_batch():
    batch = small()
    assert (len(batch), list(batch), list(reversed(batch))) == (2, list("NXS"), list("SXN"))
    assert (batch.get("n") is batch["N"], batch.get("lazy", 3)) == (True, 3)
    assert len({batch, batch, small()}) == 2
    assert batch != small()
    for plain in (dict(batch), {**batch}, batch.copy(), batch | {}, {} | batch):
        assert {name: each.tolist() for name, each in plain.items()} == COLUMNS
    batch = type(batch)(batch._rows)
    batch["N"][0] = 9
    for twin in (copy.copy(batch), copy.deepcopy(batch), pickle.loads(pickle.dumps(batch))):
        assert (twin.names, twin["N"].tolist()) == (batch.names, [9, 5])
    with pytest.raises(TypeError, match="ndarray"):
        json.dumps(batch)
    with pytest.raises(TypeError, match="cannot be changed"):
        batch["NEW"] = [1, 2]
    with pytest.raises(TypeError, match="cannot be changed"):
        batch.update(NEW=[1, 2])
