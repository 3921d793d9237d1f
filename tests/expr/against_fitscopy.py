"""Runs random expressions through fitscopy and through the stages, and counts the outcomes.

python -m tests.expr.against_fitscopy COUNT [FIRST_SEED]
"""

import io
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import columns, compute, pixels, where
from tests.expr.random_expressions import KEYWORDS, KINDS, PIXEL, expression, table
from tests.support import ragged
from tests.support.arrays import fitscopy, read_all, saved

TABLE = saved(table())
_pixels = np.random.default_rng(0).integers(-9, 40, (6, 7), "i2")
IMAGE = saved(fits.ImageHDU(_pixels, fits.Header({**KEYWORDS, "BLANK": 5})))


def run(data, stage):
    """The output, and whether it came with a warning that CFITSIO differs."""
    out = io.BytesIO()
    report = (fs.read(data) | stage).run(out)
    return out.getvalue(), any(each.code == "cfitsio-differs" for each in report.warnings)


def values(data):
    """Of the first column, or of the image."""
    found = read_all(data)[1]
    return found.column(0) if isinstance(found, fs.Batch) else found


def alike(ours, theirs):
    if ours.shape != theirs.shape or (ours.dtype.kind == "U") != (theirs.dtype.kind == "U"):
        return False
    if ours.dtype.kind == "U":
        return ours.dtype == theirs.dtype and (ours == theirs).all()
    ours, theirs = (np.ma.filled(each.astype(float), np.nan) for each in (ours, theirs))
    return np.allclose(ours, theirs, 1e-9, 1e-9, equal_nan=True)


def trial(seed):
    """The input, CFITSIO's brackets, and the stage that should do the same."""
    rng = random.Random(seed)
    kind = rng.choice([*KINDS, "integer", "real", "vector", "filter", "filter", "pixel"])
    if kind == "filter":
        text = expression(rng, "logical")
        return TABLE, f"[1][({text})]", where(text)
    if kind == "pixel":
        text = f"X * 0 + ({expression(rng, rng.choice(['integer', 'real']), PIXEL)})"
        return IMAGE, f"[1][pixd {text}]", pixels(text)
    text = expression(rng, kind)
    return TABLE, f"[1][col N = {text}]", compute(f"N={text}") | columns("N")


def outcome(seed, folder):
    data, brackets, stage = trial(seed)
    try:
        theirs = values(fitscopy(data, brackets, folder))
    except subprocess.CalledProcessError:
        return "refused by CFITSIO", brackets
    try:
        output, warned = run(ragged(data), stage)
    except fs.FitsError as error:
        return "refused", f"{brackets}: {error}"
    ours = values(output)
    is_typed = warned or "pixd" in brackets or ours.dtype.kind == theirs.dtype.kind
    if alike(ours, theirs) and (is_typed or "TICK" in brackets or "COUNT" in brackets):
        return "the same, but warned" if warned else "the same", brackets
    return "different, and warned" if warned else "different in silence", brackets


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int((*sys.argv, 0)[2])
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            found, brackets = outcome(seed, Path(folder))
            counts[found] += 1
            if found in ("refused", "different in silence"):
                print(f"{seed}: {found}: {brackets}")
    print(dict(counts))
