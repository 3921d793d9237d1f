"""Stages that work an HDU at a time: ours, and a user's.

A stage's function is run on each chosen HDU. It checks the header first, and raises MisfitError if
this HDU is not for it. In place of a tile-compressed HDU it is given what that holds; if that does
not fit, the tiles pass untouched. A lookup table is passed over unless it is named, and an
HDU that only describes an earlier image follows that image instead.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Generator, Iterator
from typing import Any, TypeAlias

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.events import Event, FileEnd
from fitsstream.core.layout import Kind
from fitsstream.hdu.arrays import Image, Table
from fitsstream.hdu.fitting import Misfits, WrongKind
from fitsstream.hdu.given import BlockingHDU, GivenHDU, tell
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.kin import Kin, Member
from fitsstream.hdu.memory import Memory
from fitsstream.hdu.replacing import Replacement
from fitsstream.hdu.view import AsyncHDU
from fitsstream.hdu.walk import Walk, report_missing, unpacked
from fitsstream.keywords.roles import Role
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.runtime.partner import Partner, Stepped, partner_for
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Late, Stage, Step, declare, stage

Output: TypeAlias = AsyncGenerator[Image | Table | AsyncHDU | Event, None]

_HDU = inspect.Parameter(
    "hdu", inspect.Parameter.KEYWORD_ONLY, default=None, annotation="HDUNames | None"
)


def hdu_stage(function: Callable[..., Any]) -> Callable[..., Stage]:
    """Make a stage of a generator that takes one HDU, then its own arguments.

    It yields what is to take the HDU's place: any number of Images and Tables, or the HDU itself,
    unread. A `def` generator gets an HDU, and an `async def` one an AsyncHDU. Calling the result
    with the arguments, and with `hdu=` to choose HDUs, gives the stage.
    """
    is_async = inspect.isasyncgenfunction(function)
    name = getattr(function, "__name__", function)
    if not (is_async or inspect.isgeneratorfunction(function)):
        raise UsageError(f"{name} must be a generator: it yields the HDUs that it makes")
    signature = inspect.signature(function)
    first, *own = signature.parameters.values() or [_HDU]
    if first.kind is first.KEYWORD_ONLY or any(each.name == "hdu" for each in own):
        raise UsageError(f"{name} must take the HDU first, and have no other argument named hdu")

    @functools.wraps(function)
    def factory(*args: Any, hdu: HDUNames | None = None, **kwargs: Any) -> Stage:
        signature.bind(None, *args, **kwargs)  # a wrong call fails here, not when it runs
        terms = () if hdu is None else parse_hdus(hdu)
        call = traits["name"], terms, factory, kwargs, *args
        return Stage(Step(_on_each_hdu, call, {}, **traits))

    parameters = sorted([*own, _HDU], key=lambda each: each.kind)
    signed = signature.replace(parameters=parameters)
    traits = declare(factory, signed, needs_loop=is_async, may_hold=False)
    return factory


@stage
async def _on_each_hdu(
    events: EventStream,
    name: str,
    terms: tuple[Term, ...],
    factory: Any,
    kwargs: dict[str, Any],
    *arguments: Any,
) -> Events:
    selection, misfits = Selection(terms), Misfits(name, chosen=bool(terms))
    runtime = events._context.runtime
    args = [
        await runtime.offload(each.value, abandon=True) if isinstance(each, Late) else each
        for each in arguments
    ]
    partner, walk, kin = partner_for(runtime), Walk(events), Kin(chosen=bool(terms))
    memory = Memory(events)
    try:
        async for stored in walk:
            if not isinstance(stored, HDUInput):
                if isinstance(stored, FileEnd):
                    await memory.end_file()
                    misfits.end_file(events)
                yield stored
                continue
            member, is_chosen = kin.meet(stored.head), selection(stored.head)
            follower = _follower(member, kin, is_chosen)
            if is_chosen and not terms and _must_be_named(member, factory):
                is_chosen = False
                misfits.note(WrongKind("a lookup table must be named"), stored, too_late=False)
            if is_chosen or follower:
                given = await _given(stored, kin, member)
                given._memory = memory
                call = (follower, [], {}) if follower else (factory.__wrapped__, args, kwargs)
                items = stored.own(_yielded(given, partner, *call))
                begun = False
                try:
                    async for event in stored.own(Replacement(given, partner, name).events(items)):
                        begun = True
                        yield event
                except MisfitError as misfit:
                    misfits.note(misfit, stored, too_late=begun or stored.touched)
                else:
                    misfits.fitted |= not follower
                    kin.part(member, functools.partial(tell, stored))
                    continue
            member.outcomes, member.as_picture = [None], False
            kin.part(member, functools.partial(tell, stored))
            async for event in stored.own(stored.whole()):
                yield event
    finally:
        try:
            await walk.aclose()
        finally:
            try:
                await runtime.close(partner)
            finally:
                await memory.aclose()
    report_missing(selection, events)
    misfits.require_a_fit(selection)


def _must_be_named(member: Member, factory: Any) -> bool:
    """Our table stages pick their tables by column, so those may have a table of coordinates."""
    return member.role is Role.LOOKUP and (member.is_image or not factory._traits.get("is_ours"))


def _follower(member: Member, kin: Kin, is_chosen: bool) -> Callable[..., Any] | None:
    if member.is_constant:  # a companion, and so it can be left out like any other
        is_due = is_chosen
    else:
        is_due = member.role in (Role.LOOKUP, Role.BEAMS) and not (is_chosen and kin.chosen)
    if not is_due:
        return None
    from fitsstream.hdu.followers import follower_for

    return follower_for(member, kin)


async def _given(stored: HDUInput, kin: Kin, member: Member) -> GivenHDU:
    if stored.layout.kind is Kind.IMAGE and not stored.layout.size:
        await stored.settle()  # an image that is still growing has no shape yet
        member.axes = stored.layout.axes or member.axes
    return GivenHDU(stored, await unpacked(stored), kin, member)


def _yielded(
    given: GivenHDU,
    partner: Partner,
    function: Callable[..., Any],
    args: list[Any],
    kwargs: dict[str, Any],
) -> AsyncIterator[object]:
    if inspect.isasyncgenfunction(function):
        if function.__module__.partition(".")[0] != "fitsstream":
            given._guard(None)
        items: AsyncIterator[object] = function(given, *args, **kwargs)
        return items
    given._guard(partner.call)
    return Stepped(
        _only_yields(function(BlockingHDU(given, partner.call), *args, **kwargs)), partner
    )


def _only_yields(items: Generator[object, None, object]) -> Iterator[object]:
    if (yield from items) is not None:
        raise StageError("a stage gives its HDUs by yield, and one that it returns would be lost")
