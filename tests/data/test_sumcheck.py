import pytest

import fitsstream as fs
from fitsstream.data.sumcheck import SumCheck
from fitsstream.stages import checksum
from tests.support import (
    corpus_bytes,
    corpus_names,
    fitsverify,
    piped,
    primary,
    ragged,
    sample_file,
)

ENCODED = "nom-tam-fits/rp600245n00_im1.fits.Z"


def faults(source):
    check = SumCheck()
    return [(each.hdu, each.code) for event in fs.parse(source) for each in check.feed(event)]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def test_a_flip_is_placed_wherever_the_chunks_are_cut():
    good = piped(sample_file(), checksum())
    both = ["stale-datasum", "stale-checksum"]
    assert faults(ragged(good)) == []
    assert faults(ragged(flipped(good, 2880))) == [(0, code) for code in both]
    assert faults(flipped(good, good.index(b"aabbcc"))) == [(3, code) for code in both]
    assert faults(flipped(good, len(good) - 1)) == [(3, code) for code in both]
    assert faults(flipped(good, good.index(b"M31"))) == [(0, "stale-checksum")]


def test_absent_blank_and_senseless_sums():
    assert faults(sample_file()) == []
    assert faults(primary(axes=(1,), data=b"x", CHECKSUM=" ", DATASUM=" ")) == []
    assert faults(primary(DATASUM="none")) == [(0, "stale-datasum")]


def test_missing_fill_counts_as_standard_fill():
    assert faults(piped(sample_file(), checksum())[:-100]) == []


def test_the_encoded_datasum_of_old_files():
    data = corpus_bytes(ENCODED)
    assert faults(data) == []
    assert (0, "stale-datasum") in faults(flipped(data, len(data) // 2))


@pytest.mark.parametrize(
    "name", corpus_names(lambda row: "checksum" in row["features"] and row["path"] != ENCODED)
)
def test_agrees_with_fitsverify(name, tmp_path):
    data = corpus_bytes(name)
    said = " ".join(fitsverify(data, tmp_path)[1])
    codes = [code for _, code in faults(data)]
    assert codes.count("stale-datasum") == said.count("Data checksum is not consistent")
    assert bool(codes) == ("checksum" in said.lower())
