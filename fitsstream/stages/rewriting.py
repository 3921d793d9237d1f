"""What the data stages share: finding the HDUs that a stage fits, and passing on the rest.

A data stage is a plan: an async generator from one HDUInput to the events that replace it. It
checks the header first, and raises MisfitError if this HDU is not for it. In place of a
tile-compressed HDU it is given what that holds; if that does not fit, the tiles pass untouched.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fitsstream.core.errors import LimitError, MisfitError, StageError, UsageError
from fitsstream.core.events import FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.keywords import is_structural
from fitsstream.core.layout import Kind
from fitsstream.core.limits import Limits
from fitsstream.core.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.data.schema import Schema
from fitsstream.expr.program import check_calls
from fitsstream.expr.syntax import Expression, parse
from fitsstream.pipeline.hdu_input import HDUInput
from fitsstream.pipeline.stage import Stage, builtin, relabelled
from fitsstream.pipeline.stream import Events, EventStream
from fitsstream.stages.selection import report_missing
from fitsstream.transports.text import read_text

_OF_THE_OLD_DATA = re.compile(r"CHECKSUM|DATASUM|DATAMIN|DATAMAX|TDM(?:IN|AX)\d+")
TABLES = (Kind.BINTABLE, Kind.TABLE)


class WrongKind(MisfitError):
    """The HDU is not even of the right kind, which is the least helpful thing to report."""


def data_stage(
    name: str, hdu: HDUNames | None, plan: Callable[..., Events], *args: Any, loop: bool = False
) -> Stage:
    """The stage that runs `plan(hdu, *args)` on the chosen HDUs, or on all that it fits."""
    terms = () if hdu is None else parse_hdus(hdu)
    return relabelled(_rewrite(name, terms, plan, args), name, loop)


def changed(header: Header) -> Header:
    """A copy of the header, without the keywords that new data would make untrue."""
    header = header.copy()
    header.remove(lambda card: _OF_THE_OLD_DATA.fullmatch(card.keyword))
    return header


def is_tiled(header: Header) -> bool:
    return header.get("ZIMAGE") is True or header.get("ZTABLE") is True


def table_schema(hdu: HDUInput, kinds: tuple[Kind, ...] = TABLES) -> Schema:
    if hdu.layout.kind not in kinds:
        hint = "; to-bintable makes one of it" * (hdu.layout.kind is Kind.GROUPS)
        raise WrongKind(f"it needs a table{', not compressed pixels' if hdu.from_tiles else hint}")
    if is_tiled(hdu.header):
        raise WrongKind("it needs a table that is not compressed")
    return Schema.of(hdu.header, hdu.layout)


async def image_axes(hdu: HDUInput, at_least: int = 1) -> tuple[int, ...]:
    """The axes of an image that has pixels, NAXIS1 first."""
    if hdu.layout.kind is Kind.IMAGE:
        await hdu.settle()
    axes = hdu.layout.axes
    if hdu.layout.kind is not Kind.IMAGE or not axes or not all(axes):
        raise WrongKind("it needs an image")
    if len(axes) < at_least:
        raise MisfitError(f"the image has {len(axes)} axes, not {at_least}")
    return axes


def require_text(given: object, what: str) -> str:
    if not isinstance(given, str):
        raise UsageError(f"{what} is given as text, not as {type(given).__name__}")
    return given


def listed(given: Iterable[str | Iterable[str]], stage: str) -> list[str]:
    """A stage's arguments, each of which is text or a list of texts."""
    groups = [each if isinstance(each, list | tuple) else [each] for each in given]
    return [require_text(each, f"a name for {stage}") for group in groups for each in group]


def expression_text(given: str) -> str:
    """The expression, or that in the file `@path`, with its syntax checked."""
    require_text(given, "an expression (map_batches takes a function)")
    text = read_text(given[1:]) if given.startswith("@") else given
    with suppress(LimitError):  # the pipeline's own limit is known only when it runs
        check_calls(parse(text, Limits().expression))
    return text


async def parsed(text: str, hdu: HDUInput) -> Expression:
    """The expression, once the header has any counts that it mentions."""
    expression = parse(text, hdu.limits.expression)
    check_calls(expression)
    if any(re.search("(?i)NAXIS2|[PG]COUNT", each.text) for each in expression.operations):
        await hdu.settle()
    return expression


def caution(expression: Expression, hdu: HDUInput) -> None:
    if expression.cautions:
        hdu.warn("precedence", "; ".join(expression.cautions))


def _with_late_values(end: HDUEnd, provisional: Header, final: Header) -> HDUEnd:
    """Carry over what an earlier stage learned only at the end of the HDU."""
    assert end.header is not None
    header, early = end.header.copy(), set(provisional.cards)
    for card in final.cards:
        ours = card.is_commentary or is_structural(card.keyword)
        if card not in early and not ours and card.keyword in header:
            header.set(card.keyword, card.value, card.comment)
    return replace(end, header=header)


@builtin
async def _rewrite(
    events: EventStream,
    name: str,
    terms: tuple[Term, ...],
    plan: Callable[..., Events],
    args: tuple[Any, ...],
) -> Events:
    selection = Selection(terms)
    misfits: list[MisfitError] = []
    fitted = seen = False
    index = 0
    async for event in events:
        if not (isinstance(event, HeaderEvent) and selection(event)):
            index = 0 if isinstance(event, FileStart) else index
            yield replace(event, index=index) if isinstance(event, HeaderEvent) else event
            index += isinstance(event, HeaderEvent)
            continue
        hdu, seen = HDUInput(event, events), True
        try:
            output = hdu.own(plan(await hdu.unpacked(), *args))
            try:
                first, fitted = await anext(output), True
            except MisfitError as misfit:
                if terms:
                    misfit.message = f"{name}: {misfit.message}"
                    raise
                misfits = [max([*misfits, misfit.locate(hdu=event.index)], key=_helpfulness)]
                first, output = hdu.head, hdu.own(hdu.rest())
            else:
                output = hdu.own(_finished(output, hdu))
            async for each in hdu.own(_chained(first, output)):
                if isinstance(each, HeaderEvent):
                    each, index = replace(each, index=index, offset=event.offset), index + 1
                yield each
            await hdu.drain()
        finally:
            await hdu.aclose()
    report_missing(selection, events)
    if seen and not fitted:
        raise _no_fit(name, misfits[0], selection)


async def _chained(first: Any, rest: Events) -> Events:
    yield first
    async for event in rest:
        yield event


async def _finished(output: Events, hdu: HDUInput) -> Events:
    async for event in output:
        if type(event) is HDUEnd and event.header is not None:
            final = (await hdu.drain()).header
            event = event if final is None else _with_late_values(event, hdu.header, final)
        yield event


def _helpfulness(misfit: MisfitError) -> int:
    return 0 if isinstance(misfit, WrongKind) else 1 + ("did you mean" in misfit.message)


def _no_fit(name: str, best: MisfitError, selection: Selection) -> StageError:
    where = "" if isinstance(best, WrongKind) else f" in HDU {best.hdu},"
    error = StageError(f"{name} fits no HDU:{where} {best.message} ({selection.inventory()})")
    for note in getattr(best, "__notes__", ()):
        error.add_note(note)
    return error
