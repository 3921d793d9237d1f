import random

import numpy as np
import pytest

from fitsstream.core.tform import ascii_form
from fitsstream.data.aligned import aligned_numbers
from fitsstream.data.ascii import decode_ascii, irregular_numbers
from fitsstream.data.fields import decode_text
from fitsstream.data.scaling import Scaling
from fitsstream.data.schema import Column

FORMS = {
    "I3": ("3d", 99),
    "I20": ("20d", 2**63 - 1),
    "F8.3": ("8.3f", 999),
    "F6.0": ("#6.0f", 999),
    "F24.12": ("24.12f", 2e4),
    "E14.6": ("14.6E", 0),
    "D25.15": ("25.15E", 0),
    "E30.20": ("30.20E", 0),
}


def fields(tform, rng, count=500):
    spec, most = FORMS[tform]
    if tform[0] == "I":
        values = [rng.randint(-most, most) >> rng.randrange(64) for _ in range(count)]
    else:
        values = [rng.uniform(-1, 1) * (most or 10.0 ** rng.randint(-30, 30)) for _ in range(count)]
    return [format(value, spec) for value in values]


def codes_of(texts):
    return np.frombuffer("".join(texts).encode("latin-1"), np.uint8).reshape(len(texts), -1).copy()


@pytest.mark.parametrize("tform", FORMS)
def test_aligned_numbers_are_correctly_rounded(tform):
    texts = fields(tform, random.Random(1))
    values, others = aligned_numbers(codes_of(texts), ascii_form(tform))
    expected = np.array([(int if tform[0] == "I" else float)(text) for text in texts])
    assert (~others).any()
    assert values[~others].tobytes() == expected[~others].tobytes()


@pytest.mark.parametrize("tform", FORMS)
@pytest.mark.parametrize("blanks_as_nulls", [False, True])
def test_many_rows_read_as_each_does_among_few(tform, blanks_as_nulls):
    rng, form = random.Random(2), ascii_form(tform)
    texts = fields(tform, rng, 3000)
    texts[7] = " " * form.width
    codes = codes_of(texts)
    for row in codes[1::2]:
        row[rng.randrange(form.width)] = rng.choice(b" +-.0199EDe\0*/:\xff")
    scaling = Scaling(np.dtype(">i8" if form.code == "I" else ">f8"))
    column = Column(1, "X", form=form, scaling=scaling, null_text=texts[4].strip())

    def read(rows):
        values, bad = decode_ascii(rows, column, blanks_as_nulls=blanks_as_nulls)
        found = zip(values.tolist(), *irregular_numbers(rows, column), strict=True)
        return [(repr(value), n in bad, *faults) for n, (value, *faults) in enumerate(found)]

    assert read(codes) == [each for part in np.split(codes, 100) for each in read(part)]
    assert read(codes)[4][0] in ("None", "nan")


@pytest.mark.parametrize("alphabet", [b"ab", b"a ", b"a\0", b"ab \0", b"\xe9 \0"])
@pytest.mark.parametrize("width", [1, 2, 7])
def test_text_ends_at_a_nul_and_loses_its_trailing_blanks(alphabet, width):
    rng = np.random.default_rng(3)
    codes = rng.choice(np.frombuffer(alphabet, np.uint8), (50_000, width + 2))
    for rows in (codes[:, 1:-1], np.sort(codes)[:, ::-1][:, :width]):
        expected = [bytes(row).partition(b"\0")[0].rstrip(b" ").decode("latin-1") for row in rows]
        assert decode_text(rows).tolist() == expected
