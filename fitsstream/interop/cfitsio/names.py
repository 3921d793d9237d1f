"""CFITSIO's extended file names, such as `events.fits[EVENTS][ENERGY > 500]`, as stages.

As with fitscopy, the whole file comes through, and the brackets change one HDU of it. The first
stage marks that HDU, so that the others find it even when one of them has renamed it. They run in
CFITSIO's order, whatever the order of the brackets, and each is imported only if it is wanted.
"""

from __future__ import annotations

from dataclasses import dataclass

from fitsstream import stages
from fitsstream.interop.cfitsio.brackets import Brackets, parse_name
from fitsstream.interop.cfitsio.picking import default_hdu, note_doubled_primary, pick
from fitsstream.keywords.selector import PICKED, Term
from fitsstream.stream.stage import Stage

_PRIMARY = Term("0", index=0)
_PASSED = "[PASSED]"  # the column in which `[col]` hands the row filter's verdict to `[bin]`


@dataclass(frozen=True, slots=True)
class ExtendedName:
    path: str
    hdu: Term | None
    """The HDU that the name gives, if it gives one."""
    stage: Stage


def translate(name: str) -> ExtendedName:
    """Raises UsageError, with the form's name, for a form that is not supported."""
    given = parse_name(name)
    chain = pick(given.hdu or default_hdu(given))
    for step in (_cell, _table, _sections, _pixels, _alone):
        chain |= step(given)
    return ExtendedName(given.path, given.hdu, chain)


def _as_the_file() -> Stage:
    return stages.select(PICKED, promote=True) | pick(_PRIMARY)


def _cell(given: Brackets) -> Stage:
    if given.cell is None:
        return Stage()
    from fitsstream.interop.cfitsio.cells import cell

    return cell(*given.cell) | _as_the_file()


def _table(given: Brackets) -> Stage:
    chain, test = Stage(), given.test
    if given.clauses:
        from fitsstream.interop.cfitsio.col.editing import edited

        is_deferred = test is not None and given.binning is not None
        chain = edited(given.clauses, test, _PASSED if is_deferred else None)
        test = f"${_PASSED}$" if is_deferred else None
    if given.binning is not None:
        from fitsstream.interop.cfitsio.binning.stage import binning

        return chain | binning(*given.binning, PICKED, test) | pick(_PRIMARY)
    if test is None:
        return chain
    from fitsstream.stages.row_filters import row_filter

    return row_filter(test, PICKED, first=True)


def _sections(given: Brackets) -> Stage:
    chain = Stage()
    for text in given.sections:
        from fitsstream.interop.cfitsio.sections import section

        chain |= section(text)
    return chain


def _pixels(given: Brackets) -> Stage:
    if given.pixels is None:
        return Stage()
    from fitsstream.interop.cfitsio.pixels import pixel_filter

    return pixel_filter(*given.pixels)


def _alone(given: Brackets) -> Stage:
    """`#` speaks only of what a filter copies, so without one it does nothing."""
    if not given.alone or given.cell or given.binning:
        return Stage()
    if given.sections or given.pixels:
        return _as_the_file()
    if not (given.clauses or given.test):
        return Stage()
    return note_doubled_primary() | stages.select(0, PICKED) | pick(PICKED)
