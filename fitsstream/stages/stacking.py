"""The like images of many files as one.

The first file says which images there are. Every frame waits, in its file or in one spool, until
the last has come; then the same run of pixels is read from each, and combined.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Sequence
from contextlib import ExitStack, aclosing, closing
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.checksum import reseal
from fitsstream.core.errors import FitsWarning, StageError
from fitsstream.core.events import FileEnd, FileStart, HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import discard, number, text
from fitsstream.data.images import set_scaling
from fitsstream.data.scaling import Array, Scaling, concatenate
from fitsstream.data.schema import TABLES
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.frames import Frame, Intake
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.kin import Kin, Member
from fitsstream.hdu.walk import Walk, report_missing, unpacked
from fitsstream.keywords import stacks
from fitsstream.keywords.changes import ValuesChange
from fitsstream.keywords.clock import Clock
from fitsstream.keywords.recasting import as_extension, with_axes, with_inherited
from fitsstream.keywords.roles import COMPANIONS, MASKS, POWERS, Role, is_exposure_map
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus
from fitsstream.keywords.table import made_true
from fitsstream.stages.combination import Block, Combination, Omissions, Recipe
from fitsstream.stages.joining import InputFile, Joining, join_table
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.owner import Owner
from fitsstream.stream.parking import Parking
from fitsstream.stream.spool import Spool
from fitsstream.stream.stage import Stage, builtin, joins_files, stage

_SHORT_RUN = 1 << 13  # pixels


@checked
def stack(
    *,
    method: Literal["mean", "median", "sum", "min", "max"] = "mean",
    clip: float | None = None,
    hdu: HDUNames | None = None,
) -> Stage:
    """Make one file of a stream of files, by combining their like images pixel by pixel.

    Nulls are passed over. Images are matched by EXTNAME and EXTVER, or else by order, and must
    have the same shape and unit. They are not aligned. Uncertainties become those of the result,
    and the bits of masks are ORed.

    Args:
        method: How to combine the values of a pixel. The default is the mean.
        clip: First leave out values that lie more than so many sigmas from their median. Sigma
            is 1.4826 times their median distance from it.
        hdu: The images to stack, each with its uncertainties and masks. The default is all.

    Example:
        fitsstream pipe 'bias*.fits' master.fits stack --method median
    """
    return _stack(Recipe.checked("stack", method, clip), () if hdu is None else parse_hdus(hdu))


class _Pile:
    """One image of the first file, and those that match it."""

    def __init__(self, hdu: HDUInput, member: Member, full: Header, change: stacks.Stacked) -> None:
        """`full` is its header with what that inherits."""
        self.head, self.member, self.change = hdu.head, member, change
        self.frames: list[Frame] = []
        self.omissions: Omissions | None = None
        self.science: Member | None = None
        """For a companion, its image, if that came first."""
        self.is_combined = False
        self._source, self._full, self._place = hdu.source, full, stacks.coordinates(full)
        self._has_warned = False

    def require_alike(self, hdu: HDUInput, member: Member, full: Header) -> None:
        ours, first = self.member, f"{self.member.label} of the first frame, {self._source},"
        frame = f"{member.label} of frame {len(self.frames) + 1}"
        if member.shape != ours.shape:
            raise StageError(f"stack: {frame} is {member.sizes}, and {first} is {ours.sizes}")
        if member.role is not ours.role:
            roles = member.role.value, ours.role.value
            raise StageError(f"stack: {frame} holds the {roles[0]}, and {first} the {roles[1]}")
        if stacks.units_differ(self._full, full):
            units = text(full, "BUNIT"), text(self._full, "BUNIT")
            raise StageError(f"stack: {frame} has BUNIT {units[0]}, and {first} has {units[1]}")
        if not text(self._full, "BUNIT"):
            self._full = full
        if self._has_warned or ours.role is not Role.SCIENCE:
            return
        if differing := stacks.misplaced(self._place, stacks.coordinates(full)):
            self._has_warned = True
            hdu.warn(
                "wcs-differs",
                f"the WCS of {frame} differs from that of {self._source} in "
                f"{', '.join(differing[:4])}; stack does not align, and keeps the first's",
            )


def _constant(header: Header, role: Role) -> Frame:
    """HST's array of one value."""
    scaling = Scaling(np.dtype(">i4" if role in MASKS else ">f4"))
    value = scaling.store(np.array([number(header, "PIXVALUE") or 0])).tobytes()
    return Frame(scaling, lambda offset, size: value * (size // len(value)))


def _block(frames: Sequence[Frame], are_alike: bool, first: int, count: int) -> Array:
    if are_alike:
        stored = np.empty((len(frames), count), frames[0].scaling.stored)
        for row, frame in zip(stored, frames, strict=True):
            row[:] = frame.stored(first, count)
        return frames[0].scaling.physical(stored)
    return concatenate([each.scaling.physical(each.stored(first, count))[None] for each in frames])


class _Stacking:
    def __init__(self, held: ExitStack, events: EventStream, recipe: Recipe, chosen: bool) -> None:
        self.piles: list[_Pile] = []
        self.files = 0
        self._held, self._events, self._recipe = held, events, recipe
        self._spool = held.enter_context(Spool(events.limits.spool))
        self._omitted = held.enter_context(Spool(events.limits.spool))
        self._parts: list[_Pile | Parking] = []
        self._times, self._file = Joining(held, events), InputFile()
        self._kin = self._first_kin = Kin(chosen)
        self._primary: tuple[HeaderEvent, stacks.Stacked] | None = None
        self._by_name: dict[tuple[str, int] | None, list[_Pile]] = {}
        self._by_order: dict[tuple[Role, int], _Pile] = {}
        self._taken: set[Member] = set()
        self._dropped: set[str] = set()
        self._source: str | None = None

    def begin_file(self, name: str | None) -> None:
        self.files, self._file, self._taken = self.files + 1, InputFile(), set()
        if self.files > 1:
            self._kin = Kin(self._kin.chosen)
        else:
            self._source = name

    def end_file(self) -> None:
        if short := next((each for each in self.piles if len(each.frames) < self.files), None):
            raise StageError(
                f"stack: frame {self.files} has no image to go with {short.member.label} of the "
                f"first frame, {self._source}"
            )

    async def take(self, stored: HDUInput, is_chosen: bool) -> None:
        if stored.layout.kind is Kind.IMAGE:
            await stored.settle()
        member = self._kin.meet(stored.head)
        science = self._kin.science_of(member)
        is_wanted = science in self._taken or (is_chosen and not member.is_constant)
        is_wanted &= bool(member.axes) and all(member.axes) and stored.layout.gcount > 0
        is_wanted &= member.role is not Role.LOOKUP or self._kin.chosen
        if member.is_constant and science is not None:  # only data can vouch for its size
            is_wanted &= member.axes == science.axes
        self._kin.part(member, lambda code, message: None)
        hdu = await unpacked(stored) if is_wanted or member.role is Role.GOOD_TIMES else stored
        clock = self._file.clock_of(hdu.head)
        self._file.chips.see(hdu.header)
        is_bare = not stored.head.index and not stored.layout.size
        if self._primary is not None and not stored.head.index:
            self._primary[1].add(hdu.header, clock)
        if is_wanted:
            self._taken.add(member)
            await self._add(hdu, member, clock)
        elif member.role is Role.GOOD_TIMES and hdu.layout.kind in TABLES:
            await join_table(hdu, clock, self._times, self._file)
        elif self.files == 1 and is_bare:
            self._primary = hdu.head, stacks.Stacked(hdu.header, clock, self._recipe.method)
        elif self.files == 1:
            if not self._parts or not isinstance(parked := self._parts[-1], Parking):
                self._parts.append(parked := Parking(self._events.limits.spool))
                self._held.enter_context(parked)
            async for event in stored.own(stored.whole(skippable=False)):
                parked.park(event)
        elif (stored.layout.size or stored.head.provisional) and member.label not in self._dropped:
            self._dropped.add(member.label)
            stored.warn(
                "hdu-dropped", f"{member.label} is not stacked: only the first file's stays"
            )

    async def _add(self, hdu: HDUInput, member: Member, clock: Clock) -> None:
        full = with_inherited(hdu.header, self._kin.primary)
        if self.files == 1:
            pile = _Pile(hdu, member, full, stacks.Stacked(full, clock, self._recipe.method))
            pile.science = self._kin.science_of(member)
            self.piles.append(pile)
            self._parts.append(pile)
            self._by_name.setdefault(member.identity, []).append(pile)
            self._by_order[member.role, member.order] = pile
        else:
            pile = self._pile_for(member)
            pile.require_alike(hdu, member, full)
            pile.change.add(full, clock)
        if member.is_constant:
            pile.frames.append(_constant(hdu.header, member.role))
        else:
            await (intake := Intake(hdu, self._spool)).reach()
            pile.frames.append(intake.frame)

    def _pile_for(self, member: Member) -> _Pile:
        named = self._by_name.get(member.identity, []) if member.identity else []
        in_turn = self._by_order.get((member.role, member.order))
        for pile in named or filter(None, [in_turn]):
            if len(pile.frames) < self.files:
                return pile
        raise StageError(
            f"stack: {member.label} of frame {self.files} goes with no image of the first frame, "
            f"{self._source}; --hdu chooses the images"
        )

    def _warn(self, index: int, code: str, message: str) -> None:
        self._events._context.warn(FitsWarning(code, message, self._source, index))

    async def finish(self, owner: Owner) -> Events:
        if self._primary is not None:
            head, change = self._primary
            header = made_true(head.header, change, partial(self._warn, 0))
            if "CHECKSUM" in header:
                reseal(header, head.header)
            yield replace(head, header=header)
            yield HDUEnd()
        piles, sciences = {each.member: each for each in self.piles}, {}
        for pile in self.piles:
            science = piles.get(
                pile.science or self._first_kin.science_of(pile.member) or pile.member
            )
            if science and science is not pile and science.member.axes == pile.member.axes:
                sciences[pile], science.omissions = science, Omissions(self._omitted)
        for part in self._parts:
            if isinstance(part, Parking):
                for event in part.events():
                    yield event
                continue
            async for event in (image := owner.own(self._image(part, sciences.get(part)))):
                yield event
            await owner.release(image)
        with closing(self._times.finish()) as rest:
            for event in rest:
                yield event

    async def _image(self, pile: _Pile, science: _Pile | None) -> Events:
        recipe, role = self._recipe, pile.member.role
        if role not in COMPANIONS or (role in POWERS and recipe.selects and science is None):
            if role in POWERS:
                message = f"{pile.member.label} has no image to follow, and is taken for a picture"
                self._warn(pile.head.index, "stale-companion", message)
            role = Role.SCIENCE
        elif role is Role.MAP and not is_exposure_map(pile.head.header, pile.member.name):
            recipe = replace(recipe, method=recipe.method.replace("sum", "mean"))
        async with aclosing(Owner(self._events._context.runtime)) as owner:
            if science is not None and not science.is_combined:  # it comes later in the file
                async for _ in self._runs(owner, science, self._recipe, Role.SCIENCE, science)[1]:
                    pass
            scaling, runs = self._runs(owner, pile, recipe, role, science or pile)
            yield replace(pile.head, header=self._header(pile, role, scaling))
            async for run in runs:
                for event in data_events(run):
                    yield event
        yield HDUEnd()

    def _runs(
        self, owner: Owner, pile: _Pile, recipe: Recipe, role: Role, science: _Pile
    ) -> tuple[Scaling, AsyncGenerator[Array, None]]:
        frames, total = pile.frames, math.prod(pile.member.axes)
        scalings, depth = {each.scaling for each in frames}, len(frames)
        # Half a block is enough, until there are so many frames that the reads become short.
        width = max(recipe.width(2 * depth), min(recipe.width(depth), _SHORT_RUN))
        combination = Combination(recipe, role, scalings, science.omissions)
        pile.is_combined = True

        async def blocks() -> AsyncGenerator[Block, None]:
            for first in range(0, total, width):
                yield [
                    partial(_block, frames, len(scalings) == 1, first, min(width, total - first))
                ]

        runs = combination.stored(owner, owner.own(blocks()), total * len(frames))
        return combination.scaling, owner.own(runs)

    def _header(self, pile: _Pile, role: Role, scaling: Scaling) -> Header:
        header, index = pile.head.header, pile.head.index
        if pile.member.is_constant:
            header = with_axes(header, pile.member.axes)
            discard(header, "PIXVALUE", *(f"NPIX{n + 1}" for n in range(len(pile.member.axes))))
        adds = self._recipe.method == "sum" and role is Role.SCIENCE
        for change in (pile.change, ValuesChange(line=(self.files if adds else 1, 0))):
            parent = self._first_kin.first if index else None
            header = made_true(header, change, partial(self._warn, index), parent)
        set_scaling(header, scaling)
        return as_extension(header) if index and "SIMPLE" in header else header


@joins_files
@builtin
@stage
async def _stack(events: EventStream, recipe: Recipe, terms: tuple[Term, ...]) -> Events:
    selection, start = Selection(terms), None
    with ExitStack() as held:
        stacking = _Stacking(held, events, recipe, bool(terms))
        async with aclosing(Owner(events._context.runtime)) as owner:
            async for item in owner.own(Walk(events)):
                if isinstance(item, HDUInput):
                    await stacking.take(item, selection(item.head))
                elif isinstance(item, FileStart):
                    stacking.begin_file(item.name)
                    start = start or item
                elif isinstance(item, FileEnd) and stacking.piles:
                    stacking.end_file()
                elif isinstance(item, FileEnd):
                    report_missing(selection, events)
                    raise StageError(
                        f"stack fits no HDU: it needs an image ({selection.inventory()})"
                    )
            report_missing(selection, events)
            if start is not None:
                yield start
                async for event in owner.own(stacking.finish(owner)):
                    yield event
