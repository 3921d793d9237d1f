"""Damaged CSV, TSV and ECSV, and what must hold of whatever is read from them."""

import fitsstream as fs
from fitsstream.pipeline.feeds import Held
from fitsstream.stages import to_ascii
from tests.fuzzing import mutations as mutate

SEEDS = [
    'name,ra,n,ok\nM31,10.5,1,true\n"a, ""b""",-5e-3,,false\n007,nan,9223372036854775807,\n',
    "sep=;\nTitle;;\n;;\nname;ra;n\n;deg;ct\nx;1,5;1.234\ny;2,25;NA\n",
    "#c\n#a\tb\n---\t---\n 1\t'=2\n# note\n3\t\u22124\n",
    """# %ECSV 1.0
# ---
# datatype:
# - {name: n, unit: m, datatype: int8, description: count}
# - {name: t, datatype: string}
# - {name: z, datatype: complex64}
# - {name: v, datatype: string, subtype: 'float32[2,1]'}
# - {name: w, datatype: string, subtype: 'uint8[null]'}
# meta: {KEY: 1}
n t z v w
1 "a b" (1+2j) [[1.5],[null]] [1,2]
"" "" "" "" []
""",
]
PIECES = [
    *'",;\t|#\n\r\0 -.e[]{}\x1a\xe9\ufeff',
    *(
        '""',
        "\n\n",
        "# ",
        "null",
        "9" * 20,
        "9" * 500,
        "e999",
        "'",
        "=",
        "999999999",
        "bool",
        "---",
    ),
]


def damaged(rng):
    text = rng.choice(SEEDS)
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*PIECES, "", ""]) + text[at + rng.choice([0, 0, 1, 3, 30]) :]
    data = text.encode(rng.choice(["utf-8", "utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    return mutate.raw(rng, data) if rng.random() < 0.1 else data


def convert(data, suffix):
    source = Held(f"given.{suffix}", data) if suffix else data
    fs.read(source).run(out := bytearray())
    with (fs.read(bytes(out)) | to_ascii()).hdus() as hdus:
        for hdu in hdus:
            hdu.read()
