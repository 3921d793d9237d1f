"""Random regions, each run through fitscopy and through `regfilter`.

`python -m tests.data.regions.drawings FIRST_SEED COUNT` tries that many, and counts the outcomes.
"""

import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.wcs import WCS

import fitsstream as fs
from tests.data.regions.events import by_fitscopy, by_regfilter, events, scattered, sky, table

# A letter is a position, a small size, a large size, an angle, or a count.
FORMS = """
    point:p line:pp polygon:ppp polygon:ppppppp rectangle:pp rotrectangle:ppa circle:pL annulus:psL
    ellipse:psL ellipse:pLsa ellipse:pssLLa ellipse:pssLLaa elliptannulus:pssLL diamond:pLL
    elliptannulus:pssLLaa box:pLL rotbox:pLsa box:pssLL box:pssLLa box:pssLLaa rhombus:pLsa pie:paa
    sector:paa panda:paansLn epanda:paanssLLn epanda:paanssLLna bpanda:paanssLLna
"""
TABLE_SHAPES = """
    POINT CIRCLE ELLIPSE ANNULUS ELLIPTANNULUS BOX ROTBOX BOXANNULUS RECTANGLE POLYGON DIAMOND
    ROTRHOMBUS
"""


def _number(rng, letter, whole):
    """Whole numbers put edges through the points of a lattice."""
    low, high = {"p": (2, 62), "s": (0, 9), "L": (9, 30), "a": (-200, 400), "n": (1, 1)}[letter]
    if whole:
        return 45 * rng.randint(-4, 8) if letter == "a" else rng.randint(low, high)
    return round(rng.uniform(low, high), 3)


def _in_parts(degrees, sign=""):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 4), 60)
    return (
        f"{'-' if degrees < 0 else sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:07.4f}"
    )


def _on_the_sky(rng, letters, cards):
    renamed = {"CTYPE": "TCTYP", "CRVAL": "TCRVL", "CDELT": "TCDLT", "CRPIX": "TCRPX"}
    world = WCS({f"{new}{n}": cards[f"{old}{n}"] for new, old in renamed.items() for n in (1, 2)})
    style = rng.choice(["", "d", ":"])
    for letter in letters:
        value = _number(rng, letter, False)
        if letter == "p":
            ra, dec = map(float, world.wcs_pix2world(value, _number(rng, "p", False), 1))
            in_parts = f"{_in_parts(ra / 15)},{_in_parts(dec, '+')}"
            yield in_parts if style == ":" else f"{ra:.7f}{style},{dec:.7f}{style}"
        elif letter in "sL":
            unit, factor = rng.choice([('"', 3600), ("'", 60), ("d", 1)])
            yield f"{value * cards['TCDLT2'] * factor:.6g}{unit}"
        else:
            yield str(value)


def _text(rng, cards, whole):
    lines = ["# Region file format: DS9 version 4.1", "global color=green include=1"]
    for n in range(rng.choice([1, 1, 2, 3, 5, 40])):
        name, letters = rng.choice(FORMS.split()).split(":")
        if whole or rng.random() < 0.4:
            frame = rng.choice(["physical", "image"])
            numbers = [str(_number(rng, each, whole)) for each in letters.replace("p", "pp")]
        else:
            frame, numbers = rng.choice(["fk5", "icrs"]), _on_the_sky(rng, letters, cards)
        sign = "-" if rng.random() < (0.4 if n else 0.15) else rng.choice(["", "", "+"])
        shape = f"{sign}{rng.choice([name, name.upper()])}({rng.choice([',', ', ']).join(numbers)})"
        lines.append(frame + rng.choice(";\n") + shape + rng.choice(["", " # text={a (b)}"]))
    return "\n".join([*lines, ""]).encode()


def _table(rng, cards):
    rows, component = [], 0
    for n in range(rng.randint(1, 5)):
        name, is_hole = rng.choice(TABLE_SHAPES.split()), rng.random() < (0.4 if n else 0.15)
        component += not is_hole
        x, y, radii, turns = (
            [_number(rng, each, False) for each in letters]
            for letters in ("pppppp", "pppppp", "sLLL" if name == "ANNULUS" else "LsLL", "aa")
        )
        if rng.random() < 0.5:
            x[4], y[4] = rng.choice([(x[0], y[0]), (np.nan, np.nan)])
        rows.append((x, y, "!" * is_hole + name, radii, turns, component))
    if rng.random() < 0.5:
        ra, dec, step = cards["TCRVL1"], cards["TCRVL2"], cards["TCDLT2"]
        cards = sky(ra + 3 * step, dec - 2 * step, step=step * 1.25, turn=rng.choice([0, 20]))
    names = ("X", "Y", "SHAPE", "R", "ROTANG", "COMPONENT")
    return table("REGION", dict(zip(names, zip(*rows, strict=True), strict=True)), cards)


def outcome(seed, folder):
    """same, refused by one or both, warned of a difference, or DIFFERENT."""
    rng, path = random.Random(seed), Path(folder) / "random.reg"
    ra, dec = rng.choice([0.001, rng.uniform(0, 360)]), rng.choice([0, rng.uniform(-88, 88)])
    code, step = rng.choice(["TAN", "TAN", "SIN", "ARC", "STG"]), rng.choice([1e-4, 1e-3, 1e-2])
    cards = sky(ra, dec, code, step, rng.choice([0, rng.uniform(-180, 180)]))
    kind = rng.choice(["lattice", "text", "text", "table"])
    path.write_bytes(
        _table(rng, cards) if kind == "table" else _text(rng, cards, kind == "lattice")
    )
    data = events(*(np.mgrid[:64, :64].reshape(2, -1) if kind == "lattice" else scattered()), cards)
    theirs = by_fitscopy(data, path)
    try:
        ours, warnings = by_regfilter(data, path)
    except fs.FitsError:
        return "refused by both" if theirs is None else "refused here"
    if theirs is None:
        return "refused by fitscopy"
    if any(each.code == "cfitsio-differs" for each in warnings):
        return "warned"
    return "same" if ours == theirs else "DIFFERENT"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        outcomes = {seed: outcome(seed, folder) for seed in range(first, first + count)}
    print(Counter(outcomes.values()))
    print({seed: each for seed, each in outcomes.items() if each not in ("same", "warned")})
