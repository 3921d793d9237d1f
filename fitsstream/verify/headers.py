"""Every rule about one header. A rule takes a `Subject` and yields a `Fault` for each breach."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from fitsstream.core.excerpts import Excerpt
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.verify import columns, keywords, mandatory, syntax, tiles, times, wcs
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.subject import Subject

_Rule = Callable[[Subject], Iterable[Fault]]


def _recalled(rule: Callable[[Subject], Faults], reads: str = "") -> _Rule:
    """A rule that reads the values of no keywords but these, and those of the HDU's shape."""
    excerpt = Excerpt(reads) if reads else None
    return lambda hdu: hdu.recalled(rule, excerpt)


_RULES: tuple[_Rule, ...] = (
    syntax.quirks,
    syntax.continuations,
    _recalled(mandatory.fixed_format, r"XTENSION|GROUPS|[PG]COUNT|T(?:FORM|BCOL)\d+"),
    _recalled(mandatory.repeats),
    mandatory.extension_type,
    mandatory.field_count,
    mandatory.random_groups,
    keywords.types,
    _recalled(keywords.places),
    _recalled(keywords.indexes),
    keywords.units,
    keywords.deprecated,
    keywords.scales,
    keywords.blank,
    _recalled(columns.columns, r"ZTABLE|(?:[TZ]FORM|TNULL|TDIM|TDISP)\d+"),
    columns.heap,
    wcs.values,
    wcs.frames,
    wcs.descriptions,
    wcs.column_matrices,
    times.dates,
    times.keywords,
    times.values,
    tiles.container,
    tiles.image,
    tiles.table,
)
# A code, and the one that says it better when both are about the same keyword.
_OUTRANKED_BY = {
    "duplicate-keyword": "duplicate-mandatory",
    "tdim-mismatch": "bad-tdim",
    "bad-tform": "bad-column",
}


def header_faults(header: Header, layout: Layout) -> list[Fault]:
    """The faults of a header, in the order of its cards."""
    hdu = Subject(header, layout)
    faults = dict.fromkeys(
        fault._replace(card=fault.card or hdu.numbers.get(fault.keyword or "END"))
        for rule in _RULES
        for fault in rule(hdu)
    )
    found = {(fault.code, fault.keyword) for fault in faults}
    kept = [each for each in faults if (_OUTRANKED_BY.get(each.code), each.keyword) not in found]
    return sorted(kept, key=lambda fault: fault.card or 0)
