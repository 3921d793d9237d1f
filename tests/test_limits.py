"""Each limit at the very size that an input needs, and one below.

The header and expression limits, and the row limit on reading, are tried beside their parsers.
"""

import pytest

import fitsstream as fs
from fitsstream.stages import checksum, compress, decompress, to_bintable, verify
from tests.support import piped, primary
from tests.support.verification import groups, table

IMAGE = primary(axes=(40, 72), bitpix=16, data=bytes(5760))


@pytest.mark.parametrize(
    ("data", "stage", "name", "size"),
    [
        pytest.param(IMAGE, checksum(), "spool", 5760, id="spool in memory"),
        pytest.param(
            primary(axes=(2880, 1500), data=bytes(2880 * 1500)),
            checksum(),
            "spool",
            2880 * 1500,
            id="spool on disk",
        ),
        pytest.param(groups(), to_bintable(), "row", 4, id="group"),
        pytest.param(table("9A", [b"a" * 9]), verify(), "row", 9, id="verified row"),
        pytest.param(IMAGE, compress(tile="*,*"), "row", 5760, id="tile to encode"),
        pytest.param(piped(IMAGE, compress(tile="*,*")), decompress(), "row", 5760, id="tile"),
    ],
)
def test_just_under_and_just_over(data, stage, name, size):
    assert len(piped(data, stage, limits=fs.Limits(**{name: size}))) == len(piped(data, stage))
    with pytest.raises(fs.LimitError, match=f"{name} limit of {size - 1}"):
        piped(data, stage, limits=fs.Limits(**{name: size - 1}))


def test_the_defaults_are_those_of_the_manual():
    assert fs.Limits() == fs.Limits(header=64 * 2**20, row=2**30, expression=100, spool=None)
