"""Random extended file names for the files of `name_inputs`.

`python -m tests.interop.random_names FIRST_SEED COUNT` runs that many against fitscopy.
"""

import contextlib
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

from astropy.io import fits

from tests.interop.against_fitscopy import outcome
from tests.interop.bin_brackets import random_bin
from tests.interop.name_inputs import OTHER_COLUMNS, RANGES, REGIONS, SIZES, write_inputs

EVENTS = ["[EVENTS]", "[events]", "[1]", "+1", "[EVENTS, 1]", "[Events,1,b]", "[LIST]"]
GOOD_TIMES = [
    "",
    "'', TIME + 3",
    "'[LATEGTI]'",
    "'+2'",
    "'times.fits'",
    '"times.fits[OTHERGTI]"',
    "'times.fits+2', TIME - 1.5",
    "'times.fits[QUIET]', TIME, 'T0', 'T1'",
]


class Names:
    def __init__(self, seed):
        self.dice = random.Random(seed)
        self.pick = self.dice.choice

    def either(self, *makers):
        return self.pick(makers)()

    def name(self):
        return self.either(*[self.events] * 6, *[self.image] * 3, self.cell, self.stars)

    # Expressions

    def column(self):
        return self.pick(list(RANGES))

    def number(self, depth=2):
        if not depth or self.dice.random() < 0.35:
            column, step = self.column(), self.pick([-2, -1, 1, 3])
            return self.pick(
                [column] * 9
                + [column.lower(), "3", "0.4", "#row", "STEP", "#EXPOSURE", "BANDS[2]", "GRID[1,2]"]
                + [f"{column}{{{step}}}", f"accum({column})", f"seqdiff({column})", "sum(GRID)"]
            )
        a, b = self.number(depth - 1), self.number(depth - 1)
        forms = [f"{a} + {b}", f"({a} - {b})", f"{a} * 2", f"({a}) / 3", f"({a}) / 2.5"]
        forms += [f"abs({a})", f"max({a}, {b})", f"(int)({a})", f"defnull({a}, 1)"]
        return self.pick([*forms, f"({self.test(depth - 1)} ? {a} : {b})"])

    def test(self, depth=2):
        if depth and self.dice.random() < 0.45:
            a, b = self.test(depth - 1), self.test(depth - 1)
            return self.pick([f"({a} && {b})", f"({a} || {b})", f"({a} .and. !({b}))"])
        column = self.column()
        limit = self.dice.randint(*RANGES[column]) + self.pick([0, 0.25])
        times, region = self.pick(GOOD_TIMES), self.pick(list(REGIONS))
        return self.pick(
            [f"{column} {self.pick(['>', '<=', '.lt.', '!=', '=>'])} {limit}"] * 6
            + [f"{self.number(depth)} > {limit + 0.125}"] * 2
            + [f"gtifilter({times})", f"regfilter('{region}')"] * 2
            + ["OK", "NAME == 'Vega'", "BITS == b1xxx0x", "#row % 4 == 1", f"isnull({column})"]
        )

    # Brackets

    def clause(self, made):
        column, fresh = self.pick([*RANGES, *OTHER_COLUMNS]), f"N{len(made)}"
        made.append(fresh)
        small = self.pick(["GRADE", "CHIPX * 1.7", "KEV * 9", "PI", "GRADE > 3"])
        constant = self.pick(["7", "2.5", "'a, b'", "TSTOP - #TSTART", "STEP * 2", "STEP > 2"])
        return self.pick(
            [column] * 4
            + ["*"] * 4
            + [column.lower(), "V_?", "P*", f"-{column}", f"!{column}", "-V_*", "-V_*+"]
            + ["-NONE*+", "-#RA_*", "-#RA_*+", "-OBJECT", "-#TUNIT#+", "TARGET == OBJECT"]
            + [f"{fresh} == {column}", f"{fresh} = {column}", f"{fresh} = {constant}"]
            + [f"{fresh} = {self.number()}", f"{fresh} = {self.test(1)}"] * 2
            + [f"{fresh}({self.pick(['J', 'E', 'D', '1K', '3E'])}) = {self.number(1)}"] * 2
            + [f"{fresh}({self.pick(['B', 'I', 'U', '2I'])}) = {small}", f"{fresh}(4A) = NAME"]
            + [f"{fresh}({self.pick(['D', '2E', '5J'])}) = BANDS * 3", f"{fresh}(E) = GRID"]
            + [f"{self.pick(['X', 'V_X', 'PI', 'KEV'])} = {self.number(1)}", "NAME = NAME + '!'"]
            + ["PHA = PHA * 0.37", "RATE = RATE / 3", "OK = PHA > 99"]
            + [f"BANDS = {self.pick(['1', 'X', 'BANDS / 2', 'GRID'])}", "GRID = GRID * 1.5"]
            + [f"#KEY{len(made)} = {constant}", f"#STEP(said so) = {constant}", "EXPOSURE = 3.5"]
            + ["#HISTORY = 'said once'", "#EXTNAME = 'OTHER'", "#TUNIT#(said unit) = 'm'"]
            + ["#ONTIME = gtioverlap('', TSTART, TSTOP)", f"{fresh} = gtifind('', TIME)"]
        )

    def columns(self):
        made = []
        clauses = [self.clause(made) for _ in range(self.dice.randint(1, 4))]
        joined = self.pick(["; ", ";", ", ", "][col "]).join(clauses)
        return self.pick([f"[col {joined}]"] * 20 + [f"[COL {joined}]", "[col @columns.txt]"])

    def rows(self):
        return self.pick([f"[{self.test()}]"] * 15 + ["[@rows.txt]", f"[{self.test(1)}][#row > 9]"])

    def binning(self):
        return random_bin(self.dice, fits.Header({"STEP": 3, "EXPOSURE": 41.5}), RANGES)

    def section(self, sizes):
        def part(size):
            first, last, step = (self.dice.randint(1, most) for most in (size, size, 3))
            forms = [f"{first}:{last}:{step}", "*", "-*", f"*:{step}", f"-*:{step}"]
            return self.pick([f"{first}:{last}"] * 3 + forms)

        return f"[{self.pick([',', ', ']).join(map(part, sizes))}]"

    def pixels(self):
        forms = ["X + 1", "X * 2.5", "X / 4", "sqrt(X)", "X > 30", "X % 7", "7", "x / 1.5", "-X"]
        forms += ["X > 20 ? X : 0", "X{-1} + X", "X{#NAXIS1}", "floor(X / 2.0)", "@pixels.txt"]
        letters = self.pick(["", "", "", "b", "i", "j", "r", "d"]) + self.pick(["", "", "", "1"])
        return f"[pix{letters} {self.pick(forms)}]"

    # Names

    def events(self):
        start = self.pick(["events.fits"] * 8 + ["packed.fits", "file://events.fits"])
        start += self.pick([*EVENTS, "[EVENTS#]"] if start != "packed.fits" else EVENTS)
        kinds = [[self.rows], [self.columns], [self.columns], [self.rows, self.columns]]
        kinds += [[self.binning], [self.rows, self.binning]]
        brackets = [make() for make in self.pick(kinds)]
        if brackets[1:] and "col" in brackets[1].lower():
            brackets[1] = brackets[1].replace("[col ", "[col *; ", 1)
        self.dice.shuffle(brackets)
        return start + "".join(brackets)

    def image(self):
        hdu = self.pick(list(SIZES))
        section, pixels = self.section(SIZES[hdu]), self.pixels()
        place = self.pick([f"[{hdu}]"] * 5 + [f"[{hdu}#]"]).replace("[0]", self.pick(["", "[P]"]))
        changes = [section, pixels] * 4 + [section + pixels, "[col #NEW(said new) = 4 * 2]"]
        return f"images.fits{place}{self.pick(changes)}"

    def cell(self):
        column = self.pick(["STAMP", "stamp", "COUNTS", "TRACE", "DEPTH"])
        row = self.pick(["1", "2", "3", "#row == 3"])
        sizes = (4, 3) if column.upper() == "STAMP" else (1,)
        after = self.pick(["", "", self.pixels(), self.section(sizes)])
        return f"images.fits[{self.pick(['CELLS', '10'])}; {column}({row})]{after}"

    def stars(self):
        clauses = ["ID", "MAG", "*", "-BAND", "N = MAG * 2", "N = ID + 1", "N(F9.3) = MAG / 3"]
        clauses += ["N(I4) = MAG", "MAG = MAG - 1.5", "ID = MAG * 2", "N = BAND + 'x'", "NO == ID"]
        edit = f"[col {'; '.join(self.dice.sample(clauses, 2))}]"
        test = self.pick(["[MAG < 14]", "[BAND == 'r']", "[ID % 2 == 0]"])
        return "images.fits[STARS]" + self.pick([edit, edit, test, f"{edit[:-1]}; *]{test}"])


def outcomes(seeds):
    """In a folder of `name_inputs`."""
    return (outcome(Names(seed).name()) for seed in seeds)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    counts = Counter()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs(Path(scratch))
        for verdict, particulars in outcomes(range(first, first + count)):
            counts[verdict] += 1
            if verdict != "same":
                print(f"{verdict}: {particulars}")
    print(dict(counts))
