"""CSV and JSON lines against the same values spelled one at a time, by Python and numpy."""

import json
import re

import numpy as np
import pytest

import fitsstream as fs
from fitsstream.data import numerals
from fitsstream.data.display import json_cells
from fitsstream.data.texts import Texts, joined
from fitsstream.interop import TableSink
from fitsstream.interop.text.spreadsheet import made_inert
from tests.support import extension, piped, primary
from tests.support.arrays import read_all

WORDS = ["", " ", "=1", "-", "-5", "+41 16", "-05:23:28.1", "-1+x", "@a", " =b", '"', "a,b", "\\"]


def floats(rng, count, dtype):
    """Any bits, any size with few digits, and the neighbours of each power of ten."""
    with np.errstate(all="ignore"):
        tens = (10.0 ** rng.integers(-12, 20, count)).astype(dtype)
        kinds = [
            np.frombuffer(rng.bytes(count * tens.itemsize), dtype),
            (rng.integers(-999, 999, count) * 10.0 ** rng.integers(-45, 39, count)).astype(dtype),
            (rng.normal(size=count) * tens).astype(dtype),
            tens,
            np.nextafter(tens, rng.choice([0, np.inf], count).astype(dtype)),
            rng.choice([0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324, 1e-45], count).astype(dtype),
        ]
    return np.choose(rng.integers(0, len(kinds), count), kinds)


def random_table(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 3, 400]))
    lengths = np.concatenate([[0], np.cumsum(rng.integers(0, 5, count) ** 3)])

    def masked(values):
        return np.ma.MaskedArray(values, rng.random(values.shape) < 0.2)

    singles = floats(rng, count, "f4")
    columns = {
        "D": floats(rng, count, "f8"),
        "E": np.where(np.isinf(singles), np.float32(1), singles),
        "I": masked(rng.integers(-99, 99, count).astype("i2")),
        "L": masked(rng.random(count) < 0.5),
        '=a,"b"': np.strings.add(rng.choice(WORDS, count), rng.choice(WORDS, count)),
        "HEAP": rng.choice(WORDS, count).astype("T"),
        "NAMES": rng.choice(WORDS, (count, 2)),
        "CELL": floats(rng, 6 * count, "f4").reshape(count, 2, 3),
        "FLAGS": masked(rng.random((count, 2)) < 0.5),
        "Z": floats(rng, 2 * count, "f4").view("c8"),
        "WAVE": fs.Ragged(floats(rng, lengths[-1], "f8"), lengths),
        "ZS": fs.Ragged(floats(rng, 2 * lengths[-1], "f8").view("c16"), lengths),
        "COUNTS": fs.Ragged(masked(rng.integers(0, 99, lengths[-1])), lengths),
    }
    for kind in "i1", "u1", "u2", "i4", "u4", "i8", "u8":
        columns[kind] = np.frombuffer(rng.bytes(count * int(kind[1])), kind)
    names = rng.permutation(list(columns))[: rng.choice([1, 2, len(columns), len(columns)])]
    fs.build(fs.Table({str(name): columns[name] for name in names})).run(out := bytearray())
    return bytes(out)


def is_simple(column):
    return not isinstance(column, fs.Ragged) and column.ndim == 1 and column.dtype.kind != "c"


def json_texts(column):
    if is_simple(column) and column.dtype == np.float32:
        return ["null" if np.isnan(value) else str(value) for value in column]
    return [json.dumps(cell, separators=(",", ":")) for cell in json_cells(column)]


def csv_cell(text):
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def csv_texts(column, guard):
    if is_simple(column) and column.dtype.kind in "UT":
        return [csv_cell(guard(text)) for text in column.tolist()]
    words = {"null": "", '"Infinity"': "inf", '"-Infinity"': "-inf"}
    return [csv_cell(words.get(text, text)) for text in json_texts(column)]


def assert_spelled_alike(data):
    batch = read_all(data)[1]
    columns = list(map(batch.column, range(len(batch.names))))
    for inert, guard in (True, made_inert), (False, str):
        fs.read(data).run(TableSink(out := bytearray(), "csv", inert=inert))
        rows = zip(*(csv_texts(column, guard) for column in columns), strict=True)
        lines = [",".join(csv_cell(guard(name)) for name in batch.names)]
        assert out.decode() == "\n".join([*lines, *(",".join(row) or '""' for row in rows), ""])
    fs.read(data).run(TableSink(out := bytearray(), "jsonl"))
    keys = [json.dumps(name) + ":" for name in batch.names]
    rows = zip(*map(json_texts, columns), strict=True)
    assert out.decode().split("\n")[:-1] == [
        "{" + ",".join(map(str.__add__, keys, row)) + "}" for row in rows
    ]


@pytest.mark.parametrize("seed", range(24))
def test_random_tables_are_spelled_as_value_by_value(seed):
    assert_spelled_alike(random_table(seed))


def test_the_spelling_is_the_same_without_orjson(monkeypatch):
    monkeypatch.setattr(numerals, "_orjson", lambda: None)
    for seed in range(6):
        assert_spelled_alike(random_table(seed))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_floats_of_every_size(dtype):
    values = floats(np.random.default_rng(1), 50_000, dtype)
    values = values[np.isfinite(values)]
    assert numerals.numerals(values).tolist() == values.astype("S32").tolist()


def test_text_of_any_bytes():
    rng = np.random.default_rng(2)
    cells = rng.choice(np.frombuffer(b'\t\r\n \x1c\x7f\x85\xa0\xe9"\\,=-+1:.a\0', "u1"), (3000, 4))
    table = extension("BINTABLE", axes=(4, 3000), data=cells.tobytes(), TFIELDS=1, TFORM1="4A")
    assert_spelled_alike(piped(primary() + table, fs.stages.set(TTYPE1="T", hdu=1)))


def test_texts_of_very_different_lengths_are_joined():
    rng = np.random.default_rng(3)
    pieces = [[rng.bytes(int(2 ** rng.uniform(-1, top))) for _ in range(300)] for top in (3, 12, 1)]
    first, second, third = map(Texts.of, pieces)
    expected = [a + b"<>" + b + c for a, b, c in zip(*pieces, strict=True)]
    assert joined(first, b"<>", second, third).tolist() == expected
