"""`gtifilter`, `gtifind` and `gtioverlap`: good times in an expression."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import replace
from typing import Any

import numpy as np

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.data.intervals import Intervals, row_holding
from fitsstream.data.scaling import Array
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.expr.outside import Bound, Call, calls
from fitsstream.expr.syntax import parse
from fitsstream.expr.values import Value, elementwise, made
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.clock import Clock, Conversion, in_parts
from fitsstream.keywords.selector import PICKED, Term, parse_hdus
from fitsstream.pipeline.formats import opener
from fitsstream.stages.times.tables import ANY_GTI, TimeTable, Wanted, tables_in, with_time_tables
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Late, builtin, stage

_TIMES = {"gtifilter": 1, "gtifind": 1, "gtioverlap": 2}  # how many follow the file's name


def _source_of(call: Call) -> tuple[str, Wanted]:
    """The file that a call names, or nothing for the stream's own; and the table in it."""
    file, after = call.text(0).strip(), 1 + _TIMES[call.name]
    columns = tuple(call.text(n) for n in range(after, len(call.arguments)))
    is_own = file.startswith(("[", "+"))
    translate = opener("name", name := "-" * is_own + file)
    if is_own and translate is None:
        raise UsageError(f"{call.name}: expected an HDU such as [GTI] or +2, found {file}")
    term = translate(name).hdu if translate else None
    if is_own and (term is None or "][" in file):
        raise UsageError(f"{call.name}: expected only an HDU of this file, found {file}")
    if term is None or term.index == 0:
        return "" if is_own else file, Wanted(parse_hdus(ANY_GTI), columns)
    named = term if is_own else replace(PICKED, spelling=term.spelling)
    return "" if is_own else file, Wanted((named,), columns)


@builtin
@stage
async def good_times(
    events: EventStream, terms: tuple[Term, ...], pristine: bool, *given: str | Late
) -> Events:
    """Fetches the tables that these expressions of the next stage name."""
    runtime = events._context.runtime
    sources: list[tuple[str, Wanted]] = []
    for each in given:
        text = await runtime.offload(each.value, abandon=True) if isinstance(each, Late) else each
        sources += map(_source_of, calls(parse(text, events.limits.expression), _TIMES))
    others: dict[tuple[str, Wanted], list[TimeTable]] = {}
    for file in dict.fromkeys(file for file, _ in sources if file):
        wanted = [wanted for name, wanted in sources if name == file]
        found = await runtime.offload(tables_in, file, wanted, abandon=True)
        others |= {(file, wanted): tables for wanted, tables in found.items()}
    own = [wanted for file, wanted in sources if not file]
    async with aclosing(with_time_tables(events, own, terms, others, pristine)) as noted:
        async for event in noted:
            yield event


async def bind(call: Call, hdu: AsyncHDU) -> Bound:
    file, wanted = _source_of(call)
    arguments: list[int | str] = (
        [*range(1, 1 + _TIMES[call.name])] if call.arguments[1:] else ["TIME"]
    )
    name = call.column(1) if call.arguments[1:] else "TIME"
    column = Schema.of(hdu.header).find(name) if name and hdu.kind in TABULAR else None
    if column is None and not call.arguments[1:]:
        raise MisfitError(f"no column TIME for {call.name}; give the time as its second argument")
    tables = (hdu._stored.head._time_tables or {}).get((file, wanted) if file else wanted)
    if not tables:
        refusal = StageError if file else MisfitError
        raise refusal(
            f"{file or 'this file'} has no table {wanted.terms[0].spelling} of good times"
        )

    primary = hdu._kin.primary if isinstance(hdu, GivenHDU) else None
    clock = Clock.of(hdu.header, None if primary is None else Clock.of(primary))
    conversion = tables[0].clock.to(clock.in_unit(column.unit if column else ""))
    _compare_with_cfitsio(conversion, tables[0], hdu)
    with np.errstate(all="ignore"):
        starts, stops = conversion(tables[0].edges)
    return Bound(_function(call.name, starts, stops, hdu), arguments)


def _function(name: str, starts: Array, stops: Array, hdu: AsyncHDU) -> Callable[..., Value]:
    intervals = Intervals.of(starts, stops)
    if name == "gtifilter":
        return elementwise(intervals.hold)
    if name == "gtioverlap":
        if not math.isclose(intervals.total, np.nansum(stops - starts), rel_tol=1e-9):
            message = "the good times overlap; CFITSIO counts such time twice, and here it is once"
            hdu.warn("cfitsio-differs", message)
        return elementwise(intervals.time_between)
    row_of = elementwise(row_holding(starts, stops))

    def find(times: Value) -> Value:
        rows = row_of(times)
        if rows.data.ndim == 0:  # in CFITSIO only a constant gives the -1 of its manual
            return Value.of(int(rows.data) or -1)
        return made(rows.data, rows.data == 0, rows.offsets)

    return find


def _compare_with_cfitsio(conversion: Conversion, table: TimeTable, hdu: AsyncHDU) -> None:
    def zero(header: Header) -> Any:
        return in_parts(header, "TIMEZERO") or 0

    theirs = float(zero(table.header) - zero(hdu.header))
    if conversion.scale != 1 or not math.isclose(conversion.shift, theirs, abs_tol=1e-9):
        hdu.warn(
            "cfitsio-differs",
            "the good times differ from the rows in TIMEOFFS, MJDREF or their unit, which is "
            "allowed for here; CFITSIO allows only for TIMEZERO",
        )
