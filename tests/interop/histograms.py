"""Random tables and binning specifiers, each run through fitscopy and through `[bin]`.

`python -m tests.interop.histograms FIRST_SEED COUNT` tries that many tables, and counts outcomes.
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
from fitsstream.interop.cfitsio.binning import binning
from fitsstream.keywords.selector import Term
from tests.arrays import saved, table_hdu
from tests.support import ragged, tool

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


class Sample:
    """A table, and specifiers that suit it."""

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
            null = np.nan if form in "ED" else middle + 21
            values = np.where(self.rng.random(self.rows) < 0.1, null, values)
            keywords |= {} if form in "ED" else {"TNULL": null}
        self.keywords |= {f"{root}{n}": value for root, value in keywords.items()}
        self.keywords |= {f"LOW{name[:4].upper()}": low + 1, f"TOP{name[:4].upper()}": high + 0.5}
        return form, values

    def coordinates(self):
        style = self.dice.choice(["", "", "plain", "plain", "turned", "PC", "CD", "some", "other"])
        for n, (kind, value, step) in enumerate(SKY if style else (), 1):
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

    def span(self, name, coarse):
        pick = self.dice.choice
        low, high = self.ranges[name]
        low = pick([low - 2, low, low + 3, low - 0.5, low + 0.1, f"LOW{name[:4]}", "", ""])
        high = pick([high + 4, high, high - 3, high + 0.5, high - 0.3, f"TOP{name[:4]}", "", ""])
        if name in "UV":
            low, high = pick([0, 2, 0.5]), pick([20, 15, 9.5])
        step = pick([4, 5, 7.5, -6] if coarse else [1, 2, 3, -2, 0.5, 0.1, 2.5, "STEP", "fine", ""])
        low, high = (high, low) if self.chance(0.15) else (low, high)
        return pick([f"{low}:{high}:{step}"] * 4 + [f"{step}", f"{low}:{high}"][: 2 - coarse])

    def axis(self, position, name, coarse):
        pick = self.dice.choice
        span = self.span(name, coarse)
        if self.chance(0.2):
            forms = ["{}", "{} + 1", "{} * 1.0", "abs({})", "(int) {}", "{} > 10", "max({}, 5)"]
            form = pick(forms)
            span = pick(["0:1:1", "1"]) if ">" in form else span
            span = "5" if "abs" in form or "max" in form else span
            name = f"{pick(['R', 'R ', 'R', ''][: 3 + bool(position)])}({form.format(name)})"
        elif name in NAMES:
            name = pick([name, name, name.lower(), f"#{NAMES.index(name) + 1}"])
        return f"{name}{pick(['=', ' = '])}{span}" if span else name

    def axes(self):
        pick, count = self.dice.choice, self.dice.choice([1, 1, 1, 2, 2, 2, 3, 4])
        names = NAMES[:count] if self.chance(0.4) else self.dice.sample(NAMES, count)
        if self.chance(0.08) and not self.is_ascii:
            names = self.dice.sample(["U", "V"], min(count, 2))
        if self.chance(0.08):
            return pick(["", "2", "4.5", "::3", "3, 2", "=4, =5, =6", ",", "=STEP"])
        if self.chance(0.15):
            return f"({pick([',', ', ']).join(names)}) = {pick([4, 5, 6.5, '::STEP'])}"
        parts = [self.axis(n, name, len(names) > 2) for n, name in enumerate(names)]
        return pick([",", ", ", " , "]).join(parts)

    def specifier(self):
        """The type letter, the text, and the row filter if there is one."""
        pick, text, column = self.dice.choice, self.axes(), self.dice.choice(NAMES)
        if self.chance(0.4):
            weights = ["2", "0.3", "1", "exposure", "#5", column, column, f"({column} * 0.5 + 1)"]
            text += (
                f"; {pick(['', '', '/', '/ '])}{pick(['V', *weights] if 'V' in text else weights)}"
            )
        test = pick([f"{column} > {sum(self.ranges[column]) // 2}", "#row % 3 == 1", *[None] * 4])
        return pick(["", "", "", *"bijrd"]), text, test


def _with_cards(data, keywords):
    header = fits.Header.fromstring(data[2880:].decode("latin-1"))
    end = 2880 + len(header.tostring())
    header.update(keywords)
    return data[:2880] + header.tostring().encode() + data[end:]


def binned(data, text, letter="", test=None):
    """The file that `[bin]` makes, and the text of its `cfitsio-differs` warnings."""
    out = io.BytesIO()
    stage = binning(letter, text, Term("1", index=1), test)
    warnings = (fs.read(ragged(data, most=9000)) | stage).run(out).warnings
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
    return found | {key: header[key] for key in header if key not in ignored}


def difference(ours, theirs, letter):
    """The name of the first fact that differs, if any does."""
    ours, theirs = facts(ours), facts(theirs)
    for name in theirs | ours:
        mine, other = ours.get(name), theirs.get(name)
        if name == "BITPIX" and (letter, mine, other) == ("", -64, -32):
            continue
        if isinstance(other, np.ndarray | float) and mine is not None:
            tolerance = 1e-5 if name == "pixels" and theirs["BITPIX"] == -32 else 1e-11
            if np.shape(mine) != np.shape(other):
                return f"shape of {name}"
            if not np.allclose(mine, other, tolerance, 1e-9, equal_nan=True):
                return name
        elif isinstance(mine, np.ndarray) or mine != other:
            return name
    return None


def outcome(data, letter, text, test, folder):
    """How the two compare, and any particulars."""
    (folder / "given.fits").write_bytes(data)
    name = f"given.fits[1]{f'[{test}]' if test else ''}[bin{letter} {text}]"
    try:
        ours, warning = binned(data, text, letter, test)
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
    what = difference(ours, (folder / "theirs.fits").read_bytes(), letter)
    if what is None:
        return "same, with a warning" if warning else "same", f"{name}: {warning}"
    return "differs, with a warning" if warning else "differs", f"{name}: {what}: {warning}"


def outcomes(seeds, folder, each=12):
    for seed in seeds:
        sample = Sample(seed)
        for _ in range(each):
            verdict, particulars = outcome(sample.data, *sample.specifier(), folder)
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
