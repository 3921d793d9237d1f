"""Tables of positions, and the rows of them that a region keeps."""

import io
import subprocess

import numpy as np
from astropy.io import fits

import fitsstream as fs
from fitsstream.stages import where
from tests.support import ragged, tool

FORMS = {"f": "D", "i": "J"}


def sky(ra=83.63, dec=22.015, code="TAN", step=0.001, turn=0.0, columns=(1, 2)):
    """The keywords of a WCS around the pixel 32.5, 32.5."""
    x, y = columns
    cards = {f"TCTYP{x}": f"RA---{code}", f"TCRVL{x}": ra, f"TCDLT{x}": -step, f"TCRPX{x}": 32.5}
    cards |= {f"TCTYP{y}": f"DEC--{code}", f"TCRVL{y}": dec, f"TCDLT{y}": step, f"TCRPX{y}": 32.5}
    return cards | ({f"TCROT{y}": turn} if turn else {})


def table(title, columns, cards=()):
    """A file of one table, whose columns are given by name."""
    made = []
    for name, given in columns.items():
        values = np.asarray(given)
        form = "16A" if values.dtype.kind == "U" else f"{values[0].size}{FORMS[values.dtype.kind]}"
        made.append(fits.Column(name, form, array=values))
    hdu, file = fits.BinTableHDU.from_columns(made, name=title), io.BytesIO()
    hdu.header.update(cards)
    hdu.writeto(file)
    return file.getvalue()


def events(x, y, cards=(), names=("X", "Y")):
    """N counts the rows from 0."""
    columns = dict(zip(names, (x, y), strict=True)) | {"N": np.arange(len(x))}
    return table("EVENTS", columns, cards)


def scattered(count=3000, seed=0):
    return np.random.default_rng(seed).uniform(0.5, 64.5, (2, count))


def kept(data, stage):
    """The numbers of the rows that pass, and the warnings."""
    out = io.BytesIO()
    report = (fs.read(ragged(data)) | stage).run(out)
    return fits.getdata(io.BytesIO(out.getvalue()), 1)["N"].tolist(), list(report.warnings)


def by_regfilter(data, path, arguments=""):
    return kept(data, where(f"regfilter('{path}'{arguments})", hdu="EVENTS"))


def by_fitscopy(data, path, arguments=""):
    """None if it refuses."""
    name = f"-[EVENTS][regfilter('{path}'{arguments})]"
    done = subprocess.run(
        [tool("fitscopy"), name, "-"], input=data, capture_output=True, timeout=30
    )
    return None if done.returncode else fits.getdata(io.BytesIO(done.stdout), 1)["N"].tolist()
