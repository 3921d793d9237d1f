import pytest
from hypothesis import given
from hypothesis import strategies as st

from fitsstream.core.checksum import encode
from fitsstream.data.checksum import DataSum
from fitsstream.stages import checksum
from tests.support import (
    astropy_open,
    corpus_bytes,
    corpus_names,
    fitsverify,
    headers_of,
    piped,
    ragged,
)


def test_the_example_of_the_standard():
    assert encode(868229149 ^ 0xFFFFFFFF) == "hcHjjc9ghcEghc9g"


@given(st.lists(st.binary(max_size=11) | st.just(b"\xff" * 4)))
def test_the_sum_at_any_alignment(pieces):
    data, total, expected = b"".join(pieces), DataSum(), 0
    for piece in pieces:
        total.update(piece)
    for at in range(0, len(data), 4):
        expected += int.from_bytes(data[at : at + 4].ljust(4, b"\0"))
        expected = (expected & 0xFFFFFFFF) + (expected >> 32)
    assert total.value == expected


@pytest.mark.parametrize("name", corpus_names(lambda row: row["fitsverify_errors"] == "0"))
def test_fitsverify_agrees(name, tmp_path):
    out = piped(ragged(corpus_bytes(name), most=100_000), checksum())
    assert all("CHECKSUM" in header and "DATASUM" in header for header in headers_of(out))
    errors, warnings = fitsverify(out, tmp_path)
    assert errors + [each for each in warnings if "checksum" in each.lower()] == []


@pytest.mark.parametrize(
    "name",
    [
        "astropy/checksum_false.fits",
        "astropy/variable_length_table.fits",
        "astropy/ascii.fits",
        "pyuvdata/1061316296.uvfits",
        "fitsrs/Npix132.fits",
    ],
)
def test_astropy_agrees(name):
    with astropy_open(piped(corpus_bytes(name), checksum())) as hdus:
        assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}
