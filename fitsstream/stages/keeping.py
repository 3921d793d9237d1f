"""Choosing whole files by their headers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import aclosing

from fitsstream.core.errors import FitsWarning, StageError
from fitsstream.core.events import Event, FileEnd, FileStart
from fitsstream.core.header import Header
from fitsstream.expr.header_test import HeaderTest
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.walk import Walk, report_missing, unpacked
from fitsstream.keywords.recasting import as_primary
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.keywords.tiles import was_primary
from fitsstream.stages.expressions import expression_text
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Late, Stage, builtin, stage


def keep(expression: str, *, hdu: HDUNames | None = None) -> Stage:
    """Keep the files whose header makes an expression true.

    A file that lacks a keyword is left out, unless the rest of the expression is enough.

    Args:
        expression: The test, in the syntax of where, or @FILE for one in a file.
        hdu: The HDUs to test, of which one must pass. The default is the primary.

    Example:
        fitsstream pipe night/ long/ keep 'EXPTIME > 10 && FILTER == "R"'
    """
    return _keep(expression_text(expression), None if hdu is None else parse_hdus(hdu))


class _Verdict:
    """Whether one file is kept; None until its headers have said."""

    def __init__(
        self, test: HeaderTest, selection: Selection, terms: tuple[Term, ...] | None
    ) -> None:
        self.kept: bool | None = None
        self._test = test
        self._selection = selection
        self._default = terms is None
        indexes = [term.index for term in terms or () if term.index is not None]
        self._last = max(indexes) if terms and len(indexes) == len(terms) else None
        self._primary: HDUInput | None = None

    async def consider(self, hdu: HDUInput) -> None:
        if hdu.head.index == 0:
            self._primary = hdu
        if self._default:
            await self._consider_primary(hdu)
        elif self._selection(hdu.head) and self._passes(hdu, await self._header(hdu)):
            self.kept = True
        elif self._last is not None and hdu.head.index >= self._last:
            self.kept = False

    async def _consider_primary(self, hdu: HDUInput) -> None:
        """An empty one waits for the next header, which may be that of a compressed primary."""
        assert self._primary is not None
        if hdu is not self._primary and was_primary(hdu.header):
            both = Header([*(await self._header(hdu)).cards, *self._primary.final_header.cards])
            self.kept = self._passes(hdu, both)
        elif hdu is not self._primary:
            self.conclude()
        elif hdu.layout.axes:
            self.kept = self._passes(hdu, await self._header(hdu))

    def conclude(self) -> None:
        primary = self._primary if self._default else None
        self.kept = primary is not None and self._passes(primary, primary.final_header)

    async def _header(self, hdu: HDUInput) -> Header:
        if self._test.needs_counts:
            await hdu.settle()
        header = (await unpacked(hdu)).header
        if self._primary is None or header.get("INHERIT") is not True:
            return header
        return Header([*header.cards, *as_primary(header, self._primary.final_header).cards])

    def _passes(self, hdu: HDUInput, header: Header) -> bool:
        with hdu.located():
            return self._test(header, hdu.warn)


@builtin
@stage
async def _keep(events: EventStream, text: str | Late, terms: tuple[Term, ...] | None) -> Events:
    if isinstance(text, Late):
        text = await events._context.runtime.offload(text.value, abandon=True)
    test, selection = HeaderTest(text, events.limits.expression), Selection(terms or ())
    verdict, waiting = _Verdict(test, selection, terms), Parking(events.limits.spool)

    files = 0

    def released() -> Iterator[Event]:
        nonlocal waiting
        if verdict.kept is not None and waiting.size:
            yield from waiting.events() if verdict.kept else ()
            waiting.close()
            waiting = Parking(events.limits.spool)

    try:
        async with aclosing(Walk(events)) as walk:
            async for item in walk:
                if isinstance(item, FileStart):
                    verdict, files = _Verdict(test, selection, terms), files + 1
                elif verdict.kept is None and isinstance(item, HDUInput):
                    await verdict.consider(item)
                elif verdict.kept is None and isinstance(item, FileEnd):
                    verdict.conclude()
                for event in released():
                    yield event
                if verdict.kept is False:
                    continue
                if isinstance(item, HDUInput):
                    async for event in item.own(item.whole(skippable=bool(verdict.kept))):
                        if verdict.kept:
                            yield event
                        else:
                            waiting.park(event)
                elif verdict.kept:
                    yield item
                else:
                    waiting.park(item)
    finally:
        waiting.close()
    try:
        report_missing(selection, events)
    except StageError as error:  # in a batch or a receiver, each file is a stream by itself
        events.warn("no-such-hdu", error.message)
    if missing := test.never_found:
        lack = "no file has" if files > 1 else "the file has no"
        message, source = f"keep: {lack} {', '.join(missing)}", events._place.source
        events._context.tell(FitsWarning("no-such-keyword", message, None if files > 1 else source))
