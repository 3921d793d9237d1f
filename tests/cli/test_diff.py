import gzip
import io
import json
import os
import random
import subprocess
import warnings

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

import fitsstream as fs
from fitsstream.cli.diff import diff
from tests.support import (
    COMMAND,
    card,
    cli,
    corpus_bytes,
    corpus_names,
    extension,
    is_clean,
    peak_memory,
    primary,
    tool,
)
from tests.support.arrays import objects, saved, table_hdu


@pytest.fixture
def compare(tmp_path):
    """The records of `diff --json`, having checked that the status agrees with them."""

    def run(a, b, *options):
        (tmp_path / "a").write_bytes(a)
        (tmp_path / "b").write_bytes(b)
        words = ["-q", "--json", *options, str(tmp_path / "a"), str(tmp_path / "b")]
        done = CliRunner().invoke(diff, words, catch_exceptions=False)
        records = [json.loads(line) for line in done.stdout.splitlines()]
        assert done.exit_code == bool(records)
        return records

    return run


def image(values, dtype=None, **keywords):
    return saved(fits.PrimaryHDU(np.array(values, dtype), fits.Header(keywords)))


def table(**columns):
    return saved(fits.PrimaryHDU(), table_hdu(**columns))


def brief(records):
    return [(each["what"], each["item"]) for each in records]


def places(records):
    return [(place["at"], place["a"], place["b"]) for place in records[-1]["places"]]


def test_the_report_from_a_pipe(tmp_path):
    def night(exposure, pixel, pha, **more):
        head = fits.Header({"EXPTIME": exposure, **more})
        pixels = np.array([[1, 2, 3], [4, 5, pixel]], "f4")
        return saved(fits.PrimaryHDU(pixels, head), table_hdu(PHA=("J", [7, pha])))

    (tmp_path / "b.fits").write_bytes(night(31.0, 6.1, 9, OBJECT="M31"))
    done = cli("diff", "-", "b.fits", stdin=gzip.compress(night(30.0, 6, 8)), cwd=tmp_path)
    assert done.returncode == 1
    assert done.stdout.decode().splitlines()[1:] == [
        "B: b.fits",
        "HDU 0 PRIMARY",
        "  keyword EXPTIME: 30.0 | 31.0",
        "  keyword OBJECT: only in B, as 'M31'",
        "  data: 1 of 6 pixels differs, by at most 0.0999999",
        "    pixel (3, 2): 6.0 | 6.1",
        "HDU 1 EVENTS",
        "  column PHA: 1 of 2 rows differs, by at most 1",
        "    row 2: 8 | 9",
        "4 differences",
    ]


def test_statuses(tmp_path):
    (tmp_path / "a").write_bytes(data := image(np.ones((99, 99))))
    (tmp_path / "cut").write_bytes(data[:9000])

    def status(*words):
        done = cli("diff", *words, stdin=data, cwd=tmp_path)
        return done.returncode, done.stdout, bool(done.stderr)

    assert status("a", "-") == (0, b"", False)
    assert status("cut", "cut") == (1, b"", True)
    assert status("a", "absent") == (3, b"", True)
    assert status("-", "-") == status("--rtol", "nan", "a", "a") == (2, b"", True)


def test_keywords_are_compared_by_what_they_say(compare):
    a = primary(card("A", 1), card("B", "x"), b" " * 80, b"C       = 1.5E0".ljust(80))
    assert compare(a, primary(card("C", 1.5), card("B", "x    "), card("A", 1.0))) == []
    other = primary(card("A", True), card("B", "X"), b"C       = 1.5 / new".ljust(80))
    assert brief(compare(a, other)) == [("keyword", "A"), ("keyword", "B"), ("comment", "C")]
    assert brief(compare(a, other, "--ignore", "a, b", "--ignore", "C*")) == []


def test_a_card_among_its_namesakes_is_found_alone(compare):
    def history(*texts):
        return primary(*(f"HISTORY {text}".ljust(80).encode() for text in texts))

    found = compare(history("a", "c", "d"), history("a", "b", "c", "d"))
    assert (found[0]["count"], places(found)) == (1, [([2], None, "b")])
    twice = [primary(card("A", 1), card("A", last)) for last in (2, 3)]
    assert brief(compare(*twice)) == [("cards", "A")]


def test_tolerances_are_for_floating_point_and_relative_to_b(compare):
    a, b = image([100.0, 0.0], X=100.0), image([101.0, 0.25], X=101.0)
    assert compare(a, b, "--rtol", "0.00995", "--atol", "0.25") == []
    assert places(compare(a, b, "--rtol", "0.00995")) == [([2], 0.0, 0.25)]
    assert len(places(compare(b, a, "--rtol", "0.00995"))) == 2
    ids = [table(ID=("K", [2**62 + n])) for n in (0, 1)]
    assert compare(*ids, "--rtol", "0.1")[0]["largest"] == 1


def test_nulls_and_infinities(compare):
    a = image([np.nan, np.inf, np.inf, np.nan, 1, 0.0])
    b = image([np.nan, np.inf, -np.inf, np.inf, np.inf, -0.0])
    for options in ([], ["--rtol", "1"]):
        assert [at for at, *_ in places(compare(a, b, *options))] == [[3], [4], [5]]
    a, b = (table(N=("J", [null, 5, 1], {"null": null})) for null in (-1, 5))
    assert places(compare(a, b)) == [([2], 5, None)]


def test_values_are_physical_whatever_their_storage(compare):
    values = [0, 40000, 65535]
    found = compare(image(values, "u2"), image(values, "f4"))
    assert {item for _, item in brief(found)} == {"BITPIX", "BSCALE", "BZERO"}
    assert compare(image([0], "u2"), image([65535], "u2"))[0]["largest"] == 65535
    assert places(compare(image([2**53 + 1], "i8"), image([2**53], "f8")))


def test_columns_pair_by_name_and_rows_by_number(compare):
    a = table(X=("J", [1, 2, 3]), S=("4A", ["a", "b", "c"]), GONE=("L", [True] * 3))
    b = table(s=("8A", ["a", "B"]), X=("E", [1, 2]))
    found = compare(a, b, "--ignore", "*")
    assert brief(found) == [("column", "GONE"), ("rows", None), ("values", "S")]
    assert (found[1]["a"], found[1]["b"], places(found)) == (3, 2, [([2], "b", "B")])
    assert compare(table(X=("1A", ["1"])), table(X=("J", [1])), "--ignore", "*")[0]["count"] == 1


def test_vectors_and_heap_arrays(compare):
    a, b = (table(V=("3E", [[1, 2, 3], [4, x, x]])) for x in (5, 6))
    assert (compare(a, b)[0]["count"], places(compare(a, b))) == (1, [([2, 2], 5, 6)])
    a, b = (
        table(V=("PJ()", objects([np.array(row, "i4") for row in rows])))
        for rows in ([[1], [], [1, 2, 3], [7]], [[1, 0], [], [1, 2, 4], [7]])
    )
    assert places(compare(a, b)) == [([1], [1], [1, 0]), ([3, 3], 3, 4)]


def test_places_and_counts_hold_across_batches_of_unlike_sizes(compare):
    x = np.arange(400_000)
    y = x.copy()
    y[150_000::10_000] += 3
    a, b = table(X=("J", x)), gzip.compress(table(X=("K", y), MORE=("B", x % 7)), 1)
    found = compare(a, b)
    assert [found[-1][key] for key in ("count", "of", "largest")] == [25, 400_000, 3]
    assert [at for at, *_ in places(found)] == [[150_001 + 10_000 * n] for n in range(5)]
    found = compare(image(x.reshape(4, 250, 400), "i4"), image(y.reshape(4, 250, 400), "i4"))
    assert (found[0]["count"], places(found)[0][0]) == (25, [1, 126, 2])


def test_shapes_kinds_and_hdus(compare):
    assert brief(compare(image([[1, 2]]), image([[1], [2]]), "--ignore", "*")) == [("shape", None)]
    rows = table(X=("J", [1]))
    text = saved(fits.PrimaryHDU(), fits.TableHDU.from_columns([fits.Column("X", "I5", array=[1])]))
    assert brief(compare(rows, text, "--ignore", "*")) == [("kind", None)]
    one, two = primary(), primary() + extension("IMAGE")
    found = compare(two + one + one, one + two)
    assert [(each["index"], each["only"]) for each in found] == [(1, "a"), (1, "b"), (0, "a")]


def test_what_cannot_be_decoded_is_compared_as_bytes(compare):
    def odd(kind, last, **keywords):
        return primary() + extension(kind, axes=(2, 1), data=bytes([0, last]), **keywords)

    assert places(compare(odd("DUMP", 1), odd("DUMP", 2))) == [([2], 1, 2)]
    a, b = (odd("BINTABLE", last, TFIELDS=1, TFORM1="2Z") for last in (1, 2))
    assert compare(a, a) == [] and places(compare(a, b)) == [([1, 2], 1, 2)]


def test_a_name_with_a_filter_has_its_true_counts(tmp_path):
    (tmp_path / "all").write_bytes(table(X=("J", [1, 2, 3])))
    (tmp_path / "some").write_bytes(table(X=("J", [2, 3])))
    assert cli("diff", "all[1][X > 1]", "some", cwd=tmp_path).returncode == 0


def test_what_fpack_compressed_is_like_its_original(compare, tmp_path):
    pixels = np.arange(6000, dtype="i2").reshape(60, 100)
    rows = table_hdu(X=("J", np.arange(5000)))
    (tmp_path / "x.fits").write_bytes(plain := saved(fits.PrimaryHDU(pixels), rows))
    for options in ([], ["-table"]):
        packed = subprocess.check_output([tool("fpack"), *options, "-S", tmp_path / "x.fits"])
        packed = packed[packed.index(b"SIMPLE") :]  # after its note on tables
        assert compare(plain, packed) == compare(gzip.compress(packed), plain) == []
    pixels[59, 99] = 0
    assert brief(compare(saved(fits.PrimaryHDU(pixels), rows), packed)) == [("pixels", None)]


def test_sums_count_between_plain_files(compare):
    a = primary()
    assert brief(compare(a + a, primary(card("DATASUM", "0")) + a)) == [("keyword", "DATASUM")]
    assert brief(compare(a, primary(card("DATASUM", "0")))) == [("keyword", "DATASUM")]


def changed_copies(data, rng):
    """Copies with one edit each, made in the bytes: some that matter and some that do not."""
    heads = [event for event in fs.parse(data) if isinstance(event, fs.HeaderEvent)]
    head = rng.choice(heads)
    before, after = data[: head.offset], data[head.offset + len(head.header.to_bytes()) :]
    for extra in (fs.Card("NEWKEY", 1), fs.Card("HISTORY", "edited"), fs.Card("")):
        yield before + fs.Header([*head.header.cards, extra]).to_bytes() + after
    last, edited = head.header.cards[-1], head.header.copy()
    if not last.is_commentary and not last.keyword.endswith("SUM"):  # those of tiles are storage
        edited.set(last.keyword, last.value, "another comment")
        yield before + edited.to_bytes() + after
    if len(heads) > 1:
        yield data[: heads[-1].offset]
    head = max(heads, key=lambda each: each.layout.data_size)
    if head.layout.data_size and head.layout.kind in ("image", "bintable", "groups"):
        start = head.offset + len(head.header.to_bytes())
        # Not a zero: astropy compares what follows the NUL that ends a text (section 7.3.3.1).
        filled = np.flatnonzero(np.frombuffer(data, "u1", head.layout.data_size, start))
        if len(filled) and not head.layout.heap_size:
            at = start + int(rng.choice(filled))
            yield data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def astropy_verdict(a, b):
    with warnings.catch_warnings(action="ignore"):
        try:
            with fits.open(io.BytesIO(a)) as left, fits.open(io.BytesIO(b)) as right:
                return fits.FITSDiff(left, right).identical
        except Exception:
            return None


@pytest.mark.parametrize("name", corpus_names(is_clean))
def test_the_verdict_is_that_of_fitsdiff(name, compare):
    data = corpus_bytes(name)
    if b"HCOMPRESS" in data or b"PLIO_1" in data:
        pytest.skip("its codec needs a newer Python")
    assert compare(data, gzip.compress(data, 1)) == []
    if not astropy_verdict(data, data):  # it fails on the file, or finds it unlike itself
        return
    for number, copy in enumerate(changed_copies(data, random.Random(name))):
        found = compare(data, copy)
        assert astropy_verdict(data, copy) in (None, not found), (number, found)


def test_memory_does_not_grow_with_the_files(tmp_path):
    with open(path := tmp_path / "big.fits", "wb") as file:
        file.write(primary(axes=(2880, 100_000), data=b"")[:2880])
        file.truncate(2880 * 100_001)
    assert peak_memory(f"cat {path} | fitsstream diff - {path}") < 80


def test_folders_pair_by_their_paths(tmp_path):
    for side, names in {
        "a": ["0.fits", "x/1.fits", "2.fits"],
        "b": ["x/1.fits.gz", "2.fits"],
    }.items():
        (tmp_path / side / "x").mkdir(parents=True)
        for name in names:
            data = image([int(name.rpartition("/")[2][0])], "i2")
            (tmp_path / side / name).write_bytes(gzip.compress(data) if "gz" in name else data)
    done = cli("diff", "a", "b", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, b"Only in A: a/0.fits\n1 difference\n")
    (tmp_path / "a/0.fits").unlink()
    assert cli("diff", "a", "b", cwd=tmp_path).returncode == 0


def test_files_differ_though_the_reader_has_gone(tmp_path):
    (tmp_path / "a").write_bytes(image([1]))
    (tmp_path / "b").write_bytes(image([2]))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as gone:
        done = subprocess.run(
            [*COMMAND, "diff", "a", "b"], stdout=gone, stderr=subprocess.PIPE, cwd=tmp_path
        )
    assert (done.returncode, done.stderr) == (1, b"")
