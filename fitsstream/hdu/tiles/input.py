"""A tile-compressed HDU as the HDU that it holds. Nothing is decoded until data is asked for."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace

from fitsstream.core.errors import FitsError, FitsWarning, FormatError
from fitsstream.core.events import DataEvent, Event, HDUEnd, HeaderEvent, HeapEvent
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import text
from fitsstream.data.sumcheck import SumCheck
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.tiles.backing import Backing
from fitsstream.hdu.tiles.images import image_events, surveyed
from fitsstream.hdu.tiles.tables import table_events
from fitsstream.keywords.tiles import lacks_blank, lowest_value
from fitsstream.stream.event_stream import Events
from fitsstream.stream.parking import Parking
from fitsstream.transports.base import CHUNK

_BEFORE_DOUBT = 8 * CHUNK  # of output, by when the bytes behind it have had time to come
_CHEAP_TO_CHECK = 16 * CHUNK  # of tiles, which can be decoded twice before anyone notices


async def held_input(stored: HDUInput, head: HeaderEvent) -> HeldInput:
    """What a settled HDU holds, given its `held_head`.

    BLANK comes before the pixels, and must be a value that none of them has. So where only the
    tiles mark nulls, they wait in the spool and are decoded twice.
    """
    if not (head.layout.size and lacks_blank(stored.header)):
        return HeldInput(stored, head)
    parked = stored.enter(Parking(stored.limits.spool))
    async for event in stored.own(stored.rest()):
        parked.park(event)

    async def replayed() -> Events:
        for event in parked.events():
            yield event

    def rewind() -> None:
        stored._events, stored._held = stored.own(replayed()), None
        stored.end, stored.touched = None, False

    rewind()
    try:
        survey = await surveyed(stored, head)
    except FitsError:  # whoever asks for the pixels will meet it, and nobody else should
        return HeldInput(stored, head)
    finally:
        rewind()
    header, bitpix = head.header.copy(), head.layout.bitpix
    if not survey.has_nulls:
        del header["BLANK"]
    elif survey.blank is not None:
        header["BLANK"] = survey.blank
    elif bitpix < 64:
        header["BITPIX"], header["BLANK"] = 2 * bitpix, lowest_value(2 * bitpix)
    return HeldInput(stored, replace(head, header=header))


class HeldInput(HDUInput):
    """`head` is from `held_head`. The compressed HDU, `stored`, owns this one."""

    from_tiles = True

    def __init__(self, stored: HDUInput, head: HeaderEvent) -> None:
        super().__init__(head, stored._stream)
        self._stored = stored
        self._section: Sequence[range] | None = None
        self._events = self.own(self._decoded())
        self._backing, self._made = Backing(stored, parts=64), 0  # a stage makes copies
        axes = head.layout.axes  # any later stage may hold a row
        row = axes[0] * abs(head.layout.bitpix) // 8 if len(axes) > 1 else 0
        self._most_held = row, "a row"
        self.watch(self._require_backing)
        stored.own(self)

    def require_room(self, size: int, what: str) -> None:
        super().require_room(size, what)
        self._most_held = max(self._most_held, (size, what))

    def _require_backing(self, event: Event) -> None:
        """Tiles may unpack to any size, but a reader that holds much of it must have grounds."""
        self._made += len(event.data) if isinstance(event, DataEvent) else 0
        is_backed = self._made <= _BEFORE_DOUBT or self._backing.backs(self._made)
        if not (is_backed or self._backing.allows(self._most_held[0])):
            raise self._backing.refusal(*self._most_held)

    def narrow(self, section: Sequence[range]) -> None:
        self._section = section

    def skip(self, to: int | None = None) -> None:
        self._skipped = True  # an offset among pixels means nothing to the source

    async def drain(self) -> HDUEnd:
        await self._stored.drain()
        self._held, self.end = None, HDUEnd()
        return self.end

    def _pieces(self, thorough: bool) -> AsyncGenerator[DataEvent | HeapEvent, None]:
        if self.layout.kind is Kind.IMAGE:
            return self.own(image_events(self._stored, self.head, self._section, thorough))
        return self.own(table_events(self._stored, self.head, thorough))

    async def _decoded(self) -> Events:
        stored = self._stored
        if self._section is not None:  # sums are of the whole
            async for piece in self._pieces(thorough=True):
                yield piece
            yield HDUEnd()
            return

        before, after = _Sum(stored.head), _Sum(self.head)
        stored.watch(before.feed)
        vouched = before.stated or after.stated
        # The last piece waits for the sums, so that output which fails them is never complete.
        last = None
        async for piece in self._pieces(not vouched or stored.layout.size <= _CHEAP_TO_CHECK):
            after.feed(piece)
            if last is not None:
                yield last
            last = piece
        while await stored.next() is not None:
            pass
        after.feed(HDUEnd())
        self._judge(before, after)
        if last is not None:
            yield last
        yield HDUEnd()

    def _judge(self, before: _Sum, after: _Sum) -> None:
        """Rice, HCOMPRESS and PLIO have no check of their own, so one sum must hold if any can."""
        stated = [each for each in (before, after) if each.stated]
        if stated and all(each.wrong for each in stated):
            keywords = ",".join("DATASUM" if each is before else "ZDATASUM" for each in stated)
            error = FormatError(f"a tile is damaged, or a sum is stale: {stated[0].wrong}")
            error.add_note(
                f"to read it regardless: unset {keywords},CHECKSUM --hdu {self.head.index}"
            )
            raise error
        for fault in before.faults:
            self.warn(fault.code, f"in the compressed HDU, {fault.message}")
        if after.wrong:
            self.warn("stale-datasum", f"the tiles are intact, but the original's {after.wrong}")


class _Sum:
    def __init__(self, head: HeaderEvent) -> None:
        self.stated = bool(text(head.header, "DATASUM"))
        self.faults: list[FitsWarning] = []
        self._check = SumCheck()
        self._check.feed(head)

    def feed(self, event: Event) -> None:
        self.faults += self._check.feed(event)

    @property
    def wrong(self) -> str:
        return next((each.message for each in self.faults if each.code == "stale-datasum"), "")
