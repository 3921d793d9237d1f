"""`sort` against Python's own stable sort of what astropy reads."""

import gzip
import subprocess
import sys

import fitsio
import numpy as np
import pytest

import fitsstream as fs
from fitsstream.hdu.tables import sorter
from fitsstream.stages import columns, sort, where
from tests.support import (
    ROOT,
    assert_valid,
    astropy_open,
    cli,
    corpus_bytes,
    extension,
    headers_of,
    peak_memory,
    piped,
    primary,
    ragged,
    tool,
)
from tests.support.arrays import events, heap_table, objects, saved, table_hdu
from tests.support.backends import on_every_backend, output_on
from tests.support.timed import good, run, values

COUNT = 700
WORDS = ["", "a", "a b", "ab", "B", " a", "zz~", "a!", "abcdefghijkl", "abcdefghijkm"]
REALS = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1e-40, -1e-40, 1.5, -1.5, 3e38]
# The format, the values to draw from, and what else astropy needs.
KINDS = {
    "BYTE": ("B", np.array([0, 1, 127, 128, 255], "u1"), {}),
    "SHORT": ("I", np.array([-32768, -1, 0, 5, 32767], "i2"), {"null": 5}),
    "UNSIGNED": ("J", np.array([0, 2**31 - 1, 2**31, 2**32 - 1], "u4"), {"bzero": 2**31}),
    "LONG": ("K", np.array([-(2**63), -1, 5, 2**53, 2**53 + 1, 2**63 - 1]), {"null": 5}),
    "HUGE": ("K", np.array([0, 2**63 - 1, 2**63, 2**63 + 1, 2**64 - 1], "u8"), {"bzero": 2**63}),
    "SINGLE": ("E", np.array(REALS, "f4"), {}),
    "DOUBLE": ("D", np.array([*REALS, 1 + 2**-52, 1.0]), {}),
    "FLAG": ("L", np.array([True, False]), {}),
    "TEXT": ("13A", np.array(WORDS), {}),
    "WIDE": ("70A", np.array(["x" * 55 + each for each in WORDS]), {}),
    "LOOSE": ("PA()", np.array(WORDS[1:], object), {}),
}
CELLS = {
    name: np.random.default_rng(seed).choice(pool, COUNT)
    for seed, (name, (_, pool, _)) in enumerate(KINDS.items())
}
MIXED = saved(
    table_hdu(
        N=("J", np.arange(COUNT)),
        **{name: (form, CELLS[name], more) for name, (form, _, more) in KINDS.items()},
    )
)


def expected(keys):
    order = list(range(COUNT))
    for key in reversed(keys.split(",")):
        cells, null = CELLS[key.lstrip("-")].tolist(), KINDS[key.lstrip("-")][2].get("null")
        nulls = {n for n in order if cells[n] != cells[n] or cells[n] == null}
        known = [n for n in order if n not in nulls]
        known.sort(key=cells.__getitem__, reverse=key.startswith("-"))
        order = known + [n for n in order if n in nulls]
    return order


@pytest.fixture(params=["in memory", "one merge", "several merges"])
def room(request, monkeypatch):
    if request.param != "in memory":
        monkeypatch.setattr(sorter, "MEMORY", 12_000)
        monkeypatch.setattr(sorter, "MOST_RUNS", 3 if request.param == "several merges" else 256)


@pytest.mark.parametrize("name", KINDS)
def test_every_type_both_ways(name, room):
    for keys in name, f"-{name}":
        assert values(piped(MIXED, sort(keys)), 1, "N") == expected(keys)


@pytest.mark.parametrize("keys", ["FLAG,-SHORT,TEXT", "-SINGLE,LOOSE,-LONG", "BYTE,-WIDE,DOUBLE"])
def test_several_keys(keys, room):
    out, said = run(MIXED, sort(keys.lower().split(",")))
    assert values(out, 1, "N") == expected(keys)
    assert (headers_of(out)[1]["TSORTKEY"], said) == (keys, {})


@pytest.mark.parametrize("step", [1, -1, 0])
def test_rows_that_are_in_order_or_reversed_or_all_equal(step, room):
    data = saved(table_hdu(K=("J", step * np.arange(2000)), N=("J", np.arange(2000))))
    assert values(piped(data, sort("K")), 1, "N") == list(range(2000))[:: step or 1]


def test_scaled_values_and_text_that_ends_at_a_nul():
    rows = [(1, b"b\0zz"), (-7, b"b   "), (3, b"b\0a\0"), (9, b"a\xe9  "), (0, b"az\0\0")]
    cards = {"TFIELDS": 2, "TTYPE1": "V", "TFORM1": "I", "TSCAL1": -0.5, "TZERO1": 2, "TNULL1": 9}
    stored = b"".join(n.to_bytes(2, signed=True) + text for n, text in rows)
    data = primary() + extension(
        "BINTABLE", axes=(6, 5), data=stored, **cards, TTYPE2="S", TFORM2="4A"
    )
    for key, order in ("V", [2, 0, 4, 1, 3]), ("S", [4, 3, 0, 1, 2]):
        assert piped(data, sort(key))[5760:5790] == b"".join(stored[6 * n :][:6] for n in order)


def test_an_ascii_table_goes_by_its_values(room, tmp_path):
    rows = [b" 10 1.0E+1 b  ", b"  9    9.5 ---", b"*** -1.0D2 a  ", b"-11      x ab "] * 200
    cards = {"TFIELDS": 3, "TTYPE1": "I", "TFORM1": "I3", "TBCOL1": 1, "TNULL1": "***"}
    cards |= {"TTYPE2": "R", "TFORM2": "E6.1", "TBCOL2": 5, "TNULL2": "     x"}
    cards |= {"TTYPE3": "S", "TFORM3": "A3", "TBCOL3": 12, "TNULL3": "---"}
    data = primary() + extension("TABLE", axes=(14, 800), data=b"".join(rows), **cards)
    for key, order in ("I", "3102"), ("-I", "0132"), ("R", "2103"), ("S", "2301"), ("-S", "0321"):
        out = piped(data, sort(key))
        assert out[5760:] == b"".join(rows[int(n)] * 200 for n in order).ljust(len(out) - 5760)


@on_every_backend
def test_arrays_follow_their_rows_after_a_filter(backend, room, tmp_path):
    given = saved(table := events(1500), good([(5, 9), (0, 1)]), checksum=True)
    chain = where("ENERGY > 100"), sort("NAME", "-ENERGY")
    out = output_on(backend, ragged(gzip.compress(given) * 2), *chain)
    out, second = out[: len(out) // 2], out[len(out) // 2 :]
    kept = np.flatnonzero(table.data["ENERGY"] > 100)
    kept = kept[np.lexsort((-table.data["ENERGY"][kept], table.data["NAME"][kept]))]
    (tmp_path / "out.fits").write_bytes(out)
    theirs = fitsio.read(tmp_path / "out.fits", 1, vstorage="object")
    assert [list(each) for each in theirs["WAVE"]] == [list(table.data["WAVE"][n]) for n in kept]
    assert values(out, 1, "TIME") == (kept / 2).tolist()
    assert (out[-5760:], second) == (given[-5760:], out)
    assert_valid(out, tmp_path)


def test_shared_arrays_stay_shared():
    data = heap_table([(3, 1), (2, 0), (3, 1)], b"wxyz", gap=7)
    out = piped(data, sort("-N"))
    assert values(out, 1, "V") == [list(b"xyz"), list(b"wx"), list(b"xyz")]
    assert (values(out, 1, "N"), headers_of(out)[1]["PCOUNT"]) == ([2, 1, 0], 11)


def test_a_table_in_tiles(tmp_path):
    (tmp_path / "in.fits").write_bytes(corpus_bytes("spark-fits/swift_events.fits"))
    subprocess.run([tool("fpack"), "-table", "in.fits"], cwd=tmp_path, capture_output=True)
    done = cli("pipe", "-", "-", "sort", "-pi,X", stdin=(tmp_path / "in.fits.fz").read_bytes())
    rows = fitsio.read(tmp_path / "in.fits", 1)
    keys = np.where(rows["X"] == -1, 9999, rows["X"]), np.where(rows["PI"] < 0, 1, -rows["PI"])
    (tmp_path / "out.fits").write_bytes(done.stdout)
    assert fitsio.read(tmp_path / "out.fits", 1).tobytes() == rows[np.lexsort(keys)].tobytes()


def test_claims_of_order_stay_true():
    cards = {"TSORTKEY": "A", "SORTORD": 1, "PIXTYPE": "HEALPIX", "ORDERING": "RING"}
    data = saved(table_hdu("MAP", cards, A=("J", [1, 2]), B=("J", [1, 2])))
    out, said = run(data, sort("-b,a"), columns("C=B"))
    header = headers_of(out)[1]
    assert [header.get(key) for key in cards] == ["-C", None, "HEALPIX", None]
    assert "SORTORD, ORDERING" in said["keyword-removed"]


def test_a_table_of_no_rows(tmp_path):
    assert_valid(out := piped(saved(events(0)), sort("NAME")), tmp_path)
    with astropy_open(out) as hdus:
        assert (len(hdus[1].data), len(hdus[1].columns)) == (0, 5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("V", "V does not hold one value"),
        ("H", "H does not hold one value"),
        ("Z", "complex numbers"),
        ("-TIMES", "did you mean TIME"),
        ("TIME,", "expected names"),
        ("-", "expected names"),
    ],
)
def test_refusals(keys, message):
    cells = {"V": ("2E", [[1, 2]]), "H": ("PJ()", objects([[1]])), "Z": ("C", [1j])}
    with pytest.raises(fs.FitsError, match=message):
        piped(saved(table_hdu(TIME=("D", [1]), **cells)), sort(keys))


def test_the_spool_limit_holds(monkeypatch):
    monkeypatch.setattr(sorter, "MEMORY", 12_000)
    with pytest.raises(fs.LimitError, match="spool limit"):
        piped(MIXED, sort("N"), limits=fs.Limits(spool=20_000))


@pytest.mark.parametrize(
    ("count", "most"), [(4_000_000, 180), pytest.param(100_000_000, 256, marks=pytest.mark.large)]
)
def test_a_table_from_a_pipe_that_memory_cannot_hold(count, most, tmp_path):
    cards = {"TFIELDS": 3, "TTYPE1": "ID", "TFORM1": "K", "TTYPE2": "ENERGY", "TFORM2": "E"}
    table = extension("BINTABLE", axes=(52, count), **cards, TTYPE3="REST", TFORM3="5K")
    (tmp_path / "head").write_bytes(primary() + table)
    script = f"{sys.executable} {ROOT / 'tests' / 'stages' / 'long_sort.py'}"
    source = f"(cat {tmp_path}/head; {script} make {count})"
    peak = peak_memory(f"{source} | fitsstream pipe - - sort -ENERGY | {script} check {count}")
    print(f"{peak:.0f} MiB")
    assert peak < most
