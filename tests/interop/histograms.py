"""Random tables and binning specifiers, each run through fitscopy and through `[bin]`.

`python -m tests.interop.histograms FIRST_SEED COUNT` tries that many tables, and counts outcomes.
"""

import io
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

import fitsstream as fs
from fitsstream.interop.cfitsio.binning.stage import binning
from fitsstream.keywords.selector import Term
from tests.interop.bin_brackets import random_bin
from tests.support import ragged, tool
from tests.support.arrays import saved, table_hdu

# The format, the scaling, and the stored value around which a column's values lie.
KINDS = [
    ("B", {}, 30),
    ("B", {"TZERO": -128}, 128),
    ("I", {}, 0),
    ("I", {}, 500),
    ("I", {"TZERO": 32768}, -32700),
    ("I", {"TSCAL": 2, "TZERO": 10}, 0),
    ("I", {"TSCAL": 0.25}, 40),
    ("J", {}, 10),
    ("J", {"TZERO": 2**31}, -(2**31) + 50),
    ("J", {"TZERO": 2**31}, 2**30),
    ("J", {"TZERO": 7}, 0),
    ("K", {}, 20),
    ("K", {}, 5 * 10**12),
    ("E", {}, 0),
    ("E", {}, 32),
    ("D", {}, 3),
    ("D", {}, 4 * 10**8),
    ("D", {"TSCAL": 0.05}, 10),
]
NAMES = ["X", "Y", "Z", "T", "PHA", "DET_X", "Energy", "Q7"]
SKY = [("RA---TAN", 83.6, -0.01), ("DEC--TAN", 22.0, 0.01)]
# A warning about the header does not excuse other pixels.
PIXEL_FACTS = ("BITPIX", "pixels", "shape of pixels")
OF_THE_PIXELS = "TNULL|wrap around|loses digits|one pixel|no pixel|overflows|some of its elements"


class Sample:
    """A table, and names that suit it."""

    def __init__(self, seed):
        self.dice, self.rng = random.Random(seed), np.random.default_rng(seed)
        self.keywords = {"OBJECT": "Crab", "EXPOSURE": 12.5, "STEP": 3, "FINE": 0.7}
        self.ranges, self.rows = {}, self.dice.choice([1, 40, 150, 150, 150, 700])
        self.is_ascii = self.chance(0.1)
        columns = {name: self.column(n, name) for n, name in enumerate(NAMES, 1)}
        if self.chance(0.3):
            self.keywords["CPREF"] = ", ".join(self.dice.sample(NAMES, self.dice.randint(1, 4)))
        self.coordinates()
        if self.is_ascii:
            made = [fits.Column(name, form, array=v) for name, (form, v) in columns.items()]
            table = fits.TableHDU.from_columns(made, name="EVENTS")
        else:
            columns["V"] = "3E", self.rng.uniform(0, 20, (self.rows, 3))
            columns["U"] = "3I", self.rng.integers(0, 20, (self.rows, 3))
            self.ranges |= {"V": (0, 20), "U": (0, 20)}
            table = table_hdu(**columns)
        # As cards, so that astropy does not apply the scaling to the values.
        self.data = _with_cards(saved(table), self.keywords)
        self.header = fits.Header.fromstring(self.data[2880:].decode("latin-1"))

    def chance(self, odds):
        return self.dice.random() < odds

    def column(self, n, name):
        form, scaling, middle = self.dice.choice(KINDS)
        values = middle + self.rng.integers(-20, 21, self.rows)
        if form in "ED":  # often on the edges of pixels
            values = values / self.dice.choice([1, 2, 10]) if middle < 100 else values + 0.0
            values += self.rng.random(self.rows) * self.chance(0.5)
        physical = values * scaling.get("TSCAL", 1) + scaling.get("TZERO", 0)
        low, high = self.ranges[name] = int(physical.min()), int(physical.max()) + 1
        keywords = dict(scaling)
        if self.chance(0.5):
            half = self.dice.choice([0, 0, 0.5])
            limits = {"TLMIN": low + self.dice.randint(-3, 3) - half, "TLMAX": high + 2 + half}
            keywords |= {root: limit for root, limit in limits.items() if self.chance(0.9)}
        if self.chance(0.3):
            keywords["TUNIT"] = "mm"
        if self.is_ascii:
            form = {"B": "I4", "I": "I6", "J": "I12", "K": "I15"}.get(form, "F16.3")
        elif self.chance(0.3):
            # CFITSIO's calculator also takes a scaled value that equals TNULL for a null.
            null = np.nan if form in "ED" else middle + (21 if middle + 21 not in physical else 99)
            values = np.where(self.rng.random(self.rows) < 0.1, null, values)
            keywords |= {} if form in "ED" else {"TNULL": null}
        self.keywords |= {f"{root}{n}": value for root, value in keywords.items()}
        self.keywords |= {f"LOW{name[:4].upper()}": low + 1, f"TOP{name[:4].upper()}": high + 0.5}
        return form, values

    def coordinates(self):
        style = self.dice.choice(["", "", "plain", "plain", "turned", "PC", "CD", "some", "other"])
        is_sky = style and all(self.ranges[name][1] < 10**6 for name in "XY")
        style = style if is_sky else ""
        for n, (kind, value, step) in enumerate(SKY if is_sky else (), 1):
            middle = sum(self.ranges[NAMES[n - 1]]) / 2
            cards = {"TCTYP": kind, "TCRVL": value, "TCRPX": middle, "TCDLT": step, "TCUNI": "deg"}
            if style == "some":
                cards["TCTYP"] = "DETX"
                cards = {root: each for root, each in cards.items() if self.chance(0.6)}
            if style == "CD":
                del cards["TCDLT"]
            self.keywords |= {f"{root}{n}": each for root, each in cards.items()}
            if style == "other":
                self.keywords |= {f"TCTY{n}A": "L", f"TCRP{n}A": 4.0, f"TCDE{n}A": 2.0}
        if style == "turned":
            self.keywords["TCROT2"] = 30.0
        if style in ("PC", "CD"):
            root = self.dice.choice({"PC": ["TP", "TPC"], "CD": ["TC", "TCD"]}[style])
            matrix = {"1_1": 0.8, "1_2": -0.6, "2_1": 0.6, "2_2": 0.8}
            self.keywords |= {root + place: each for place, each in matrix.items()}

    def name(self):
        """What follows the HDU in a name: perhaps a row filter, and a `[bin]`."""
        column = self.dice.choice(NAMES)
        tests = [f"[${column}$ > {sum(self.ranges[column]) // 2}]", "[#row % 3 == 1]", *[""] * 4]
        return self.dice.choice(tests) + random_bin(self.dice, self.header, self.ranges)


def _with_cards(data, keywords):
    header = fits.Header.fromstring(data[2880:].decode("latin-1"))
    end = 2880 + len(header.tostring())
    header.update(keywords)
    return data[:2880] + header.tostring().encode() + data[end:]


def stage_for(brackets):
    """For HDU 1, from a `[bin]` with any row filter before it."""
    test, letter, text = re.fullmatch(r"(?:\[(.+)\])?\[bin(\w?) ?(.*)\]", brackets).groups()
    return binning(letter, text, Term("1", index=1), test)


def binned(data, brackets):
    """The file that `[bin]` makes, and the text of its `cfitsio-differs` warnings."""
    out = io.BytesIO()
    warnings = (fs.read(ragged(data, most=9000)) | stage_for(brackets)).run(out).warnings
    return out.getvalue(), " ".join(w.message for w in warnings if w.code == "cfitsio-differs")


def facts(data):
    """What a reader of the image relies on."""
    with fits.open(io.BytesIO(data), memmap=False) as hdus:
        header = hdus[0].header
        found = {"HDUs": len(hdus), "BITPIX": header["BITPIX"], "pixels": hdus[0].data}
    axes = range(1, header["NAXIS"] + 1)
    for n in axes:
        kind, step = header.get(f"CTYPE{n}", ""), header.get(f"CDELT{n}", 1)
        found[f"axis {n}"] = np.array([header.get(f"CR{k}{n}", 0) for k in ("PIX", "VAL")] + [step])
        if "--" not in kind:  # any pixel of a linear axis can be its reference
            pixel, value, _ = found[f"axis {n}"]
            found[f"axis {n}"] = np.array([value + (1 - pixel) * step, step])
    placed = {f"{root}{n}" for root in ("CRPIX", "CRVAL", "CDELT") for n in axes}
    ignored = {*placed, "BITPIX", "COMMENT", "HISTORY"}
    # CFITSIO leaves behind the matrix of columns that are not binned.
    kept = (key for key in header if key not in ignored and not re.match(r"T[PC]\d", key))
    return found | {key: header[key] for key in kept}


def difference(ours, theirs, brackets):
    """The name of the first fact that differs, if any does."""
    ours, theirs = facts(ours), facts(theirs)
    for name in theirs | ours:
        mine, other = ours.get(name), theirs.get(name)
        if name == "BITPIX" and (mine, other) == (-64, -32) and "[bin " in brackets:
            continue  # weights of no stated type
        if isinstance(other, np.ndarray | float) and mine is not None:
            tolerance = 1e-5 if name == "pixels" and theirs["BITPIX"] == -32 else 1e-11
            if np.shape(mine) != np.shape(other):
                return f"shape of {name}"
            if not np.allclose(mine, other, tolerance, 1e-9, equal_nan=True):
                return name
        elif isinstance(mine, np.ndarray) or mine != other:
            return name
    return None


def outcome(data, brackets, folder):
    """How the two compare, and any particulars."""
    (folder / "given.fits").write_bytes(data)
    name = f"given.fits[1]{brackets}"
    try:
        ours, warning = binned(data, brackets)
    except fs.LimitError:
        return "too large", name  # and not to be asked of fitscopy, which has no limit
    except fs.FitsError as error:
        ours, warning = None, str(error)
    command = [tool("fitscopy"), name, "!theirs.fits"]
    if ours is None and "no values" in warning:  # CFITSIO then bins from 9e36 to -9e36
        return "no values", name
    if subprocess.run(command, cwd=folder, capture_output=True, timeout=60).returncode:
        return "both refuse" if ours is None else "only fitscopy refuses", name
    if ours is None:
        return "refused", f"{name}: {warning}"
    what = difference(ours, (folder / "theirs.fits").read_bytes(), brackets)
    if what is None:
        return "same, with a warning" if warning else "same", f"{name}: {warning}"
    is_told = re.search(OF_THE_PIXELS if what in PIXEL_FACTS else ".", warning)
    return "differs, with a warning" if is_told else "differs", f"{name}: {what}: {warning}"


def outcomes(seeds, folder, each=12):
    for seed in seeds:
        sample = Sample(seed)
        for _ in range(each):
            verdict, particulars = outcome(sample.data, sample.name(), folder)
            yield verdict, f"seed {seed}: {particulars}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    counts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for verdict, particulars in outcomes(range(first, first + count), Path(scratch)):
            counts[verdict] += 1
            if verdict != "same":
                print(f"{verdict}: {particulars}")
    print(dict(counts))
