"""Files of words: chains of stages, and lists of sources. They lie in the working folder.

No piece can make a URL, or a path that leads out of that folder.
"""

import re
from functools import cache
from pathlib import Path

import click

import fitsstream as fs
from fitsstream.cli.pipe import pipe
from fitsstream.pipeline.file_lists import every_file, may_name_urls
from tests.fuzzing import mutations as mutate

_ANYWHERE = [*"'\"#@,;*?[]= \t\n\r\0\xa0\xe9\ufeff\u2018\u2019\u201c\u201d\u2028", "", "9" * 5000]
CHAINS = [
    "# events\nwhere 'X > 1' --hdu EVENTS  # bright\nsort -X,Y \\\n  histogram X=0:8:2 @inner\n",
    'set "NOTE=a \\"b\\"" GAIN=2 --comment=why\nunset C*1 history \u201csome text\u201d checksum',
    "cutout 2:5,1:4 rebin 2 \u2014mean\r\ncollapse 2 --method median --clip 3 stack\nsplit",
    "compress --tile 4,4 --quantize 4 --limit row=1M\nbin X,Y --step 2 to-ascii segment 9 keep A>1",
    "rows 2:4 columns Z=X,#3 compute N=X*2 --format 1E astype int16 --blank 1 select SCI:2 gti",
]
IN_CHAINS = [*_ANYWHERE, "\\", "-", "--", "\u2013", "@given", "@none", "--hdu", "nan", "1e999"]
LISTS = [
    "# night 1\na.fits\n\n  'b c.fits',  # the flat\r\n\u201ca.fits\u201d;\n",
    "folder\n*.fits\n?.fits\n**\n",
    "a.fits\na.fits[1][#ROW < 3] # brackets\n",
]
IN_LISTS = [*_ANYWHERE, "@given", "+1", "-", "[!", "[z-a]", "\n~none\0", "(" * 300]


def damaged(rng, seeds, others):
    pieces = re.findall(r"(?s)[\w.]+|.", rng.choice(seeds))
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(pieces))
        new = mutate.number(rng) if pieces[at].isdecimal() else rng.choice(others)
        pieces[at] = rng.choice([new, new, new + pieces[at], rng.choice(pieces)])
    data = "".join(pieces).encode(rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


@cache
def _furnish(folder):
    (folder / "folder").mkdir(exist_ok=True)
    for name in ("a.fits", "b c.fits", "folder/d.fits"):
        (folder / name).touch()
    (folder / "inner").write_text("verify\n")


def _store(data):
    _furnish(Path.cwd())
    Path("given").write_bytes(data)


def read_chain(data):
    _store(data)
    try:
        pipe.make_context("pipe", ["a.fits", "out.fits", "@given"]).close()
    except click.UsageError as error:  # the command's own way to refuse its options
        raise fs.UsageError(error.format_message()) from None


def read_list(data):
    _store(data)
    assert not may_name_urls("@given")
    every_file(["@given"])
