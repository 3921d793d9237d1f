"""One name through fitscopy and through fitsstream, with the two files read by astropy."""

import io
import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits

import fitsstream as fs
from tests.support import tool

# These are compared as the shapes, types and nulls of the data, or mean nothing to a reader.
_OF_THE_STORAGE = re.compile(
    r"SIMPLE|XTENSION|EXTEND|NAXIS\d*|[PG]COUNT|THEAP|T(?:FORM|BCOL|NULL|DIM)\d+|BLANK|BSCALE|BZERO"
    r"|CHECKSUM|DATASUM|LONGSTRN|COMMENT|HISTORY|"
)
_TOLD = ("cfitsio-differs", "keyword-removed")


def _physical(stored, header, scale, zero, null):
    values = stored.astype("f8") * header.get(scale, 1) + header.get(zero, 0)
    return np.where(stored == header[null], np.nan, values) if null in header else values


def _columns(hdu):
    header, stored = hdu.header, hdu.data.view(np.ndarray)
    for n, column in enumerate(hdu.columns, 1):
        code, field = re.search("[A-Z]", column.format)[0], stored[stored.dtype.names[n - 1]]
        if code == "P":
            values = [each.tolist() for each in hdu.data.field(n - 1)]
        elif code == "A":
            values = [each.rstrip() for each in hdu.data.field(n - 1).ravel().tolist()]
        elif code == "X":
            values = hdu.data.field(n - 1).tolist()
        elif code == "L":
            values = field.tolist()
        elif isinstance(hdu, fits.TableHDU):
            null = header.get(f"TNULL{n}", "").encode()
            texts = [each.strip().replace(b"D", b"E") for each in field]
            values = np.array([np.nan if each == null else float(each) for each in texts])
        else:
            values = _physical(field, header, f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
        yield f"type of {column.name}", code
        yield f"values of {column.name}", values


@cache
def _facts_of(stored, is_primary):
    lead = b"" if is_primary else fits.PrimaryHDU().header.tostring().encode()
    with fits.open(io.BytesIO(lead + stored), do_not_scale_image_data=True) as hdus:
        hdu = hdus[-1]
        header = hdu.header
        found = {key: value for key, value in header.items() if not _OF_THE_STORAGE.fullmatch(key)}
        found = {key: value for key, value in found.items() if (key[:5], value) != ("TSCAL", 1)}
        cards = header.tostring().partition("CFITSIO used the following")[0]  # it quotes the name
        found["what was said"] = re.findall(r"said \w+", cards)
        if not hdu.is_image:
            return found | dict(_columns(hdu))
        if hdu.data is not None:
            found["pixels"] = _physical(hdu.data, header, "BSCALE", "BZERO", "BLANK")
        return found


def facts(data):
    """By HDU and name, what a reader relies on. A comment counts if it has the word "said"."""
    with fits.open(io.BytesIO(data)) as hdus:
        places = [hdu.fileinfo() for hdu in hdus]
    found = {(0, "HDUs"): len(places)}
    for index, place in enumerate(places):
        stored = data[place["hdrLoc"] : place["datLoc"] + place["datSpan"]]
        found |= {(index, name): fact for name, fact in _facts_of(stored, not index).items()}
    return found


def _agree(ours, theirs, is_single):
    if not all(isinstance(each, np.ndarray | float | int) for each in (ours, theirs)):
        return type(ours) is type(theirs) and ours == theirs
    tolerance = 1e-5 if is_single else 1e-11
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, tolerance, 1e-9, True)


def differences(ours, theirs, name):
    """The names of the facts that differ, but for the wider types that the manual lists."""
    ours, theirs, found = facts(ours), facts(theirs), []
    for index, what in theirs | ours:
        mine, other = ours.get((index, what)), theirs.get((index, what))
        if what.startswith("type of") and (mine, other) == ("K", "J"):
            if re.search(rf"\b{re.escape(what[8:])} *=(?!=)", name):
                continue
        elif what == "BITPIX" and (mine, other) == (-64, -32) and re.search(r"\[bin .*[;@]", name):
            continue
        kind = theirs.get((index, what.replace("values", "type").replace("pixels", "BITPIX")))
        if mine is not other and not _agree(mine, other, str(kind) in ("E", "-32")):
            found.append(what)
    return found


def outcome(name):
    """How the two compare in the current folder, and any particulars."""
    try:
        warnings = fs.read(name).run(ours := bytearray()).warnings
        said = "; ".join(each.message for each in warnings if each.code in _TOLD)
    except fs.LimitError:
        return "too large", name  # and not to be asked of fitscopy, which has no limit
    except fs.FitsError as error:
        ours, said = None, error.message
    if ours is None and "no values" in said:  # CFITSIO then bins from 9e36 to -9e36
        return "nothing to bin", name
    command = [tool("fitscopy"), name, "!theirs.fits"]
    if subprocess.run(command, capture_output=True, timeout=60).returncode:
        return "both refuse" if ours is None else "only fitscopy refuses", name
    if ours is None:
        return "refused", f"{name}: {said}"
    if not (found := differences(bytes(ours), Path("theirs.fits").read_bytes(), name)):
        return "same", name
    of_the_data = any(what.startswith(("values", "pixels", "HDUs")) for what in found)
    is_told = any(each.code in _TOLD[: 1 if of_the_data else 2] for each in warnings)
    return "differs, with a warning" if is_told else "differs", f"{name}: {found[:4]}: {said}"
