"""The keywords of each column, against its TFORM (sections 7.2 and 7.3)."""

from __future__ import annotations

import math
import re

from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.core.tform import (
    ELEMENT_SIZES,
    AsciiForm,
    BinaryForm,
    ascii_form,
    binary_form,
    dimensions,
)
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.keywords import null_range
from fitsstream.verify.subject import Subject

_ASCII_TFORM = r"[AI]0*[1-9]\d*|[FED]0*[1-9]\d*\.\d+"
_BINARY_TFORM = r"(?:\d*|0*[01]?[PQ])[LXBIJKAEDCM].*"
_TDISP = (
    r"(?P<code>[AL](?=\d+$)|[IBOZ](?=[\d.]+$)|(?:F|EN|ES)(?=\d+\.\d+$)|[EGD](?=\d+\.))"
    r"(?P<width>\d{1,18})(?:\.(?P<digits>\d{1,18})(?:E0*[1-9]\d*)?)?"
)
_INTEGERS = "BIJK"


def columns(hdu: Subject) -> Faults:
    read = ascii_form if hdu.layout.kind is Kind.TABLE else binary_form
    for n in hdu.columns:
        yield from _tform(hdu, n)
        # Section 10.3.1: the keywords of a compressed table describe the columns that it holds.
        form = read(text(hdu.header, f"ZFORM{n}" if hdu.holds_table else f"TFORM{n}"))
        if form is not None:
            for rule in (_scaling_and_null, _tdim, _tdisp):
                yield from (fault._replace(column=n) for fault in rule(hdu, n, form))


def heap(hdu: Subject) -> Faults:
    if hdu.layout.kind is Kind.BINTABLE and not hdu.layout.pcount and "THEAP" in hdu.numbers:
        yield Fault("bad-theap", "THEAP is given, but PCOUNT is 0", "THEAP")


def _tform(hdu: Subject, n: int) -> Faults:
    keyword = f"TFORM{n}"
    tform = hdu.header.get(keyword)
    if hdu.layout.kind is Kind.TABLE:
        pattern, section, expected = _ASCII_TFORM, "7.2.1", "Aw, Iw, Fw.d, Ew.d or Dw.d"
    else:
        pattern, section, expected = _BINARY_TFORM, "7.3.1", "rTa, with r of 0 or 1 before P or Q"
    if isinstance(tform, str) and not re.fullmatch(pattern, tform, re.ASCII):
        message = f"{keyword} is {tform!r}, expected {expected}, in upper case without blanks"
        yield Fault("bad-tform", message, keyword, section=section, column=n)


def _scaling_and_null(hdu: Subject, n: int, form: AsciiForm | BinaryForm) -> Faults:
    binary = isinstance(form, BinaryForm)
    barred = [f"TSCAL{n}", f"TZERO{n}"] if form.code in "ALX" else []
    if binary and form.code in _INTEGERS:
        yield from null_range(hdu, f"TNULL{n}", 8 * ELEMENT_SIZES[form.code], "7.3.2")
    elif binary:
        barred.append(f"TNULL{n}")
    for keyword in barred:
        if keyword in hdu.numbers:
            message = f"{keyword} is not for a column of type {form.code}"
            yield Fault("column-keyword", message, keyword, section="" if binary else "7.2.2")


def _tdim(hdu: Subject, n: int, form: AsciiForm | BinaryForm) -> Faults:
    keyword = f"TDIM{n}"
    tdim = hdu.header.get(keyword)
    if not isinstance(tdim, str) or not isinstance(form, BinaryForm):
        return
    axes = None if tdim.startswith(" ") else dimensions(tdim)
    room = (form.maximum or None) if form.descriptor else form.repeat
    if axes is None:
        yield Fault("bad-tdim", f"{keyword} is {tdim!r}, expected (l,m,n...)", keyword)
    elif room is not None and math.prod(axes) > room:
        yield Fault("bad-tdim", f"{keyword} is {tdim!r}, but the field holds {room}", keyword)


def _tdisp(hdu: Subject, n: int, form: AsciiForm | BinaryForm) -> Faults:
    keyword = f"TDISP{n}"
    tdisp = hdu.header.get(keyword)
    if not isinstance(tdisp, str) or not tdisp.strip():
        return
    match = re.fullmatch(_TDISP, tdisp, re.ASCII)
    if match is None:
        problem = "which is not a format of table 20"
    elif max(int(match["digits"] or 0), 1) > int(match["width"]):
        problem = "which has no room for its digits"
    elif not _displays(match["code"], form.code):
        problem = f"which cannot show a column of type {form.code}"
    else:
        return
    yield Fault("bad-tdisp", f"{keyword} is {tdisp!r}, {problem}", keyword)


def _displays(display: str, stored: str) -> bool:
    if display == "G":  # section 7.3.4 lets it show any type
        return True
    if display in "AL" or stored in "AL":
        return display == stored
    return display not in "IBOZ" or stored in _INTEGERS + "X"
