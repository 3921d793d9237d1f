"""The like tables of many files as one."""

from __future__ import annotations

from collections.abc import Generator
from contextlib import ExitStack, aclosing, closing
from dataclasses import replace
from fractions import Fraction

from fitsstream.core.checksum import reseal
from fitsstream.core.errors import StageError
from fitsstream.core.events import Event, FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import integer
from fitsstream.data.schema import TABLES, Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tables.reader import read_rows
from fitsstream.hdu.walk import Walk, report_missing, unpacked
from fitsstream.keywords.chips import ChipFinder, is_good_times
from fitsstream.keywords.clock import OF_THE_ZERO, Clock
from fitsstream.keywords.joins import Joined
from fitsstream.keywords.segments import own_version
from fitsstream.keywords.selector import (
    HDUNames,
    Selection,
    Term,
    hdu_name,
    held_kind,
    is_tiled,
    parse_hdus,
)
from fitsstream.keywords.table import made_true
from fitsstream.keywords.times import exposures
from fitsstream.keywords.values import with_late_values
from fitsstream.stages.joined_table import JoinedTable
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Stage, builtin, joins_files, stage


def concat(*, hdu: HDUNames | None = None) -> Stage:
    """Make one file of a stream of files, in which like tables become one.

    Tables are matched by EXTNAME, then by chip, EXTVER or order, and must have the same columns.
    A column is widened to hold the values of all, and times are put on the first file's clock.
    TSTART and TSTOP span the files, and exposures add up. Other keywords, and all other HDUs, are
    those of the first file.

    Args:
        hdu: The tables to join. The default is every table.

    Example:
        cat run*.fits | fitsstream pipe - night.fits concat
    """
    return _concat(() if hdu is None else parse_hdus(hdu))


class InputFile:
    """What has been seen of one file of the input."""

    def __init__(self) -> None:
        self.primary: HeaderEvent | None = None
        self.chips = ChipFinder()
        self.used: set[JoinedTable] = set()
        self.latest: dict[str, JoinedTable] = {}
        self.continues = False
        """Whether it starts amid a series of segments, so that its primary is a repetition."""
        self._clock = Clock()
        self._zero = Fraction(0)

    def clock_of(self, head: HeaderEvent) -> Clock:
        """A primary's TIMEZERO holds for the file, unless its extensions state their own."""
        self._clock = clock = Clock.of(head.header, self._clock)
        if any(keyword in head.header for keyword in OF_THE_ZERO):
            self._zero = Fraction(0) if head.index else clock.zero
        return replace(clock, zero=clock.zero or self._zero, unit=clock.unit or Fraction(1))


class Joining:
    """The HDUs of the one output file, which wait until the last file has had its say."""

    def __init__(self, stack: ExitStack, events: EventStream) -> None:
        self.tables: dict[str, list[JoinedTable]] = {}
        self._stack, self._events = stack, events
        self._parts: list[JoinedTable | Parking] = []
        self._primary: tuple[HeaderEvent, Header, Clock] | None = None

    def table(self, name: str, header: Header, clock: Clock, file: InputFile) -> JoinedTable:
        """The table that this one is to join, which may be a new one."""
        chips, version = file.chips.chips_of(header), own_version(header)
        known = self.tables.setdefault(name, [])
        if name in file.latest and (integer(header, "SEGMENT") or 1) != 1:
            return file.latest[name]
        free = [each for each in known if each not in file.used]
        if chips and (is_good_times(header) or len(known) > 1):
            free = [each for each in free if not each.chips or each.chips.numbers == chips.numbers]
        elif is_good_times(header) and version is not None and _are_chips(known):
            free = [each for each in free if each.version == version]
        if free:
            table = min(free, key=lambda each: (each.chips != chips, each.version != version))
        else:
            table = JoinedTable(header, clock, chips, self._events.limits, self._events.warn)
            known.append(self._stack.enter_context(closing(table)))
            self._parts.append(table)
        file.continues |= table.continues(header)
        file.used.add(table)
        file.latest[name] = table
        return table

    def primary(self, head: HeaderEvent, clock: Clock, is_first: bool, adds: bool) -> None:
        """A primary without data tells of its whole file."""
        if is_first:
            self._primary = head, head.header, clock
        elif self._primary is not None:
            first, header, ours = self._primary
            change = Joined(header, head.header, (ours, clock), adds)
            self._primary = first, made_true(header, change, self._events.warn), ours

    def other(self, event: Event, at_once: bool) -> list[Event]:
        if at_once and not self._parts:
            return [event]
        if not self._parts or not isinstance(last := self._parts[-1], Parking):
            last = self._stack.enter_context(Parking(self._events.limits.spool))
            self._parts.append(last)
        last.park(event)
        return []

    def finish(self) -> Generator[Event, None, None]:
        tables = [each for each in self._parts if isinstance(each, JoinedTable)]
        headers = [each.header() for each in tables]
        summed = dict.fromkeys(key for header in headers for key in exposures(header))
        if summed and (twice := max(each.time_counted_twice() for each in tables)):
            message = f"the good times overlap by {twice:g}, which {', '.join(summed)} count twice"
            self._events.warn("times-overlap", message)
        if self._primary is not None:
            head, header, _ = self._primary
            if header != head.header and "CHECKSUM" in header:
                reseal(header, head.header)
            yield replace(head, header=header)
            yield HDUEnd()
        for part in self._parts:
            yield from part.events()
        yield FileEnd()


def _are_chips(tables: list[JoinedTable]) -> bool:
    """Whether their versions are more than a count, so that they must be the numbers of chips."""
    return len(tables) > 1 and any(t.version not in (None, n) for n, t in enumerate(tables, 1))


@joins_files
@builtin
@stage
async def _concat(events: EventStream, terms: tuple[Term, ...]) -> Events:
    selection, files, file = Selection(terms), 0, InputFile()
    with ExitStack() as stack:
        joining, primary_clock = Joining(stack, events), Clock()
        async with aclosing(Walk(events)) as walk:
            async for hdu in walk:
                if isinstance(hdu, FileStart):
                    file = InputFile()
                    if (files := files + 1) == 1:
                        yield hdu
                elif isinstance(hdu, FileEnd) and file.primary is not None:
                    joining.primary(file.primary, primary_clock, files == 1, not file.continues)
                if not isinstance(hdu, HDUInput):
                    continue
                chosen = selection(hdu.head)
                held = await unpacked(hdu) if chosen and held_kind(hdu.head) in TABLES else hdu
                clock = file.clock_of(held.head)
                file.chips.see(held.header)
                if not hdu.head.index and hdu.layout.kind is Kind.IMAGE and not hdu.layout.size:
                    await hdu.settle()
                is_bare = hdu.layout.kind is Kind.IMAGE and not hdu.layout.size
                if not hdu.head.index and (is_bare or files > 1):
                    file.primary, primary_clock = hdu.head, clock
                if chosen and held.layout.kind in TABLES and not is_tiled(held.header):
                    await join_table(held, clock, joining, file)
                elif files == 1 and file.primary is not hdu.head:
                    async for event in hdu.own(hdu.whole(skippable=False)):
                        for each in joining.other(event, at_once=file.primary is None):
                            yield each
                elif hdu.layout.size or hdu.head.provisional:
                    hdu.warn("hdu-dropped", "concat keeps only the tables of files after the first")
        report_missing(selection, events)
        if files and not joining.tables:
            raise StageError(f"concat fits no HDU: it needs a table ({selection.inventory()})")
        if files:
            with closing(joining.finish()) as output:
                for each in output:
                    yield each


async def join_table(hdu: HDUInput, clock: Clock, joining: Joining, file: InputFile) -> None:
    name, schema = hdu_name(hdu.head).upper(), Schema.of(hdu.header, hdu.layout)
    table = joining.table(name, hdu.header, clock, file)
    header = table.begin(hdu.header, schema, clock, name)
    async for rows in hdu.own(read_rows(hdu, schema, decoding=False)):
        table.add(rows)
    while await hdu.next() is not None:  # to the end, where tiles are checked against their sums
        pass
    if hdu.final_header is not hdu.header:
        header = with_late_values(header, hdu.header, hdu.final_header)
    table.end(header, clock)
