import pytest

import fitsstream as fs
from fitsstream.interop import to_dask
from tests.support.arrays import events, read_all, saved, table_hdu

DATA = saved(events(1000), table_hdu("EMPTY", A=("J", [])))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "t.fits").write_bytes(DATA)
    return tmp_path / "t.fits"


def test_partitions_are_ranges_of_rows(path):
    frame, table = to_dask(path, "EVENTS", rows_per_partition=300), read_all(DATA)[1]
    assert frame.divisions == (0, 300, 600, 900, 999)
    whole = frame.compute(scheduler="sync")
    assert (list(whole.columns), list(whole.index)) == (table.names, list(range(1000)))
    for name in ("TIME", "ENERGY", "GRADE", "NAME"):
        assert whole[name].to_numpy(object, na_value=None).tolist() == table[name].tolist()
    assert list(map(list, whole["WAVE"])) == table["WAVE"].tolist()
    assert frame["GRADE"].sum().compute(scheduler="sync") == table["GRADE"].sum()


def test_columns_and_an_empty_table(path):
    assert list(to_dask(path, 1, columns=["name", "TIME"]).columns) == ["NAME", "TIME"]
    assert len(to_dask(path, "EMPTY").compute(scheduler="sync")) == 0


def test_refusals(path):
    with pytest.raises(fs.StageError, match="choose one of 1 EVENTS, 2 EMPTY"):
        to_dask(path)
    with pytest.raises(fs.StageError, match="can seek"):
        to_dask(path.with_suffix(".gz"))
