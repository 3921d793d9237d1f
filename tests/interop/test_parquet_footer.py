import duckdb
import numpy as np
import polars
import pytest
from pyarrow import parquet

import fitsstream as fs
from fitsstream.interop.arrow import writers


@pytest.mark.parametrize(("rows", "described"), [(0, 1), (3000, 1), (3000, 12), (400, 1)])
def test_a_file_made_in_parts_is_like_one_made_whole(rows, described, tmp_path, monkeypatch):
    numbers = np.arange(rows)
    columns = {"N": numbers, "K": (numbers % 7).astype("i2"), "S": (numbers % 9).astype("U2")}
    columns |= {"V": np.outer(numbers, [0.5, 2.0]), "B": numbers % 3 == 0}
    monkeypatch.setattr(writers, "_ROW_GROUP", 1)
    monkeypatch.setattr(writers.ParquetEncoder, "batch_bytes", 1)
    data = bytearray()
    fs.build(fs.Table(columns)).run(data)
    parts, open_part = [], writers.ParquetEncoder._open
    monkeypatch.setattr(
        writers.ParquetEncoder, "_open", lambda it: parts.append(1) or open_part(it)
    )
    for name, most in [("whole", 10**9), ("parts", described)]:
        monkeypatch.setattr(writers, "_DESCRIBED", most)
        chunks = [data[at : at + 4000] for at in range(0, len(data), 4000)]
        fs.read(chunks).run(tmp_path / f"{name}.parquet")
    path = tmp_path / "parts.parquet"
    assert len(parts) > (4 if rows else 1)
    assert path.read_bytes() == (tmp_path / "whole.parquet").read_bytes()
    table = parquet.read_table(path, page_checksum_verification=True)
    assert table["V"].to_pylist() == columns["V"].tolist()
    assert polars.read_parquet(path)["S"].to_list() == columns["S"].tolist()
    found = duckdb.sql(f"select N, K from '{path}' where N >= 390").fetchall()
    assert found == [(n, n % 7) for n in range(390, rows)]
