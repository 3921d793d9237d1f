"""Every rule about one header. A rule takes a `Subject` and yields a `Fault` for each breach."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.verify import columns, keywords, mandatory, syntax, tiles, times, wcs
from fitsstream.verify.findings import Fault, Faults
from fitsstream.verify.subject import Subject

_Rule = Callable[[Subject], Iterable[Fault]]


def _by_keywords(rule: Callable[[Subject], Faults]) -> _Rule:
    return lambda hdu: hdu.recalled(rule)


_RULES: tuple[_Rule, ...] = (
    syntax.quirks,
    syntax.continuations,
    mandatory.fixed_format,
    _by_keywords(mandatory.repeats),
    mandatory.extension_type,
    mandatory.field_count,
    mandatory.random_groups,
    keywords.types,
    _by_keywords(keywords.places),
    _by_keywords(keywords.indexes),
    keywords.units,
    keywords.deprecated,
    keywords.scales,
    keywords.blank,
    columns.columns,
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
