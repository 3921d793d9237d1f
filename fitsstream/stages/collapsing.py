"""Removing an axis, by combining the pixels along it.

An image is a series of slices, each `depth` planes of `inner` pixels. Small slices are combined
many at a time as they come. A large one waits in a spool, in tiles, so that the values of a block
of pixels come back in a few long reads.
"""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from fitsstream.core.arguments import checked
from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.data.images import image_scaling, set_scaling
from fitsstream.data.scaling import Array, Scaling
from fitsstream.hdu.chunks import data_events
from fitsstream.hdu.fitting import WrongKind, image_axes
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.kin import Member
from fitsstream.hdu.stage import Output, hdu_stage
from fitsstream.keywords.changes import Collapsed
from fitsstream.keywords.recasting import as_extension
from fitsstream.keywords.roles import COMPANIONS, POWERS, Role
from fitsstream.keywords.selector import HDUNames
from fitsstream.stages.combination import Block, Combination, Omissions, Recipe
from fitsstream.stream.context import Context
from fitsstream.stream.owner import Owner
from fitsstream.stream.spool import Spool
from fitsstream.stream.stage import Stage, builtin


@checked
def collapse(
    axis: int,
    *,
    method: Literal["mean", "median", "sum", "min", "max"] = "mean",
    clip: float | None = None,
    hdu: HDUNames | None = None,
) -> Stage:
    """Remove an axis, by combining the pixels along it.

    Nulls are passed over. The world coordinates lose the axis too. Uncertainties become those of
    the result, and the bits of masks are ORed.

    Args:
        axis: Counted from 1, as NAXISn is.
        method: How to combine the pixels. The default is the mean.
        clip: First leave out values that lie more than so many sigmas from their median, as
            stack does.
        hdu: The images to collapse. The default is every image that has this axis and another.

    Example:
        fitsstream pipe cube.fits map.fits collapse 3 --method sum
    """
    if not (1 <= axis <= 999 and axis == int(axis)):
        raise UsageError(f"collapse: axes are counted from 1, as NAXISn are; found {axis}")
    return _collapse(int(axis), Recipe.checked("collapse", method, clip), hdu=hdu)


class _Earlier:
    """What the science images of this file have left out."""

    def __init__(self, context: Context) -> None:
        self._limit = context.settings.limits.spool
        self._begin()

    def _begin(self) -> None:
        self.spool = Spool(self._limit)
        self.omissions = WeakKeyDictionary[Member, Omissions]()
        self.unguided: Member | None = None
        """The latest uncertainty that came before any image of its own."""

    async def end_file(self) -> None:
        self.spool.close()
        self._begin()

    async def aclose(self) -> None:
        self.spool.close()


class _Pixels:
    """Stored values, as many at a time as are asked for."""

    def __init__(self, hdu: HDUInput) -> None:
        self.scaling = image_scaling(hdu.header, hdu.layout.bitpix)
        self._hdu, self._rest = hdu, memoryview(b"")

    async def take(self, count: int) -> Array:
        pieces, lacking = [], count * self.scaling.stored.itemsize
        while lacking > len(self._rest):
            pieces.append(self._rest)
            lacking -= len(self._rest)
            if (event := await self._hdu.next()) is None:
                raise StageError("the data ends before the last pixel that its header promises")
            self._rest = event.data
        pieces.append(self._rest[:lacking])
        self._rest = self._rest[lacking:]
        return np.frombuffer(b"".join(pieces), self.scaling.stored)


def _side_by_side(scaling: Scaling, slices: Array) -> Array:
    return scaling.physical(slices.transpose(1, 0, 2).reshape(slices.shape[1], -1))


class _Tiles:
    """One slice in a spool. Each band of planes is stored a block of pixels after another."""

    def __init__(self, spool: Spool, pixels: _Pixels, depth: int, inner: int, recipe: Recipe):
        self._spool, self._pixels, self._depth, self._inner = spool, pixels, depth, inner
        self._width = min(inner, recipe.width(depth))
        # A column that is too long for a block goes in small parts, as each pass makes copies.
        self._most = recipe.block if depth <= recipe.block else recipe.block // 4
        self._band = max(1, self._most // inner)

    async def fill(self) -> None:
        inner, width = self._inner, self._width
        if self._band == 1:
            for left in range(self._depth * inner, 0, -self._most):
                self._spool.append((await self._pixels.take(min(left, self._most))).tobytes())
            return
        whole = inner - inner % width
        for left in range(self._depth, 0, -self._band):
            band = (await self._pixels.take(min(left, self._band) * inner)).reshape(-1, inner)
            self._spool.append(
                band[:, :whole].reshape(len(band), -1, width).swapaxes(0, 1).tobytes()
            )
            self._spool.append(band[:, whole:].tobytes())

    async def blocks(self) -> AsyncGenerator[Block, None]:
        bands = range(0, self._depth, self._band)
        step = len(bands) if self._depth <= self._most else self._most // self._band
        for first in range(0, self._inner, self._width):
            parts = (bands[at : at + step] for at in range(0, len(bands), step))
            yield [partial(self._read, first, part) for part in parts]

    def _read(self, first: int, bands: range) -> Array:
        scaling, width = self._pixels.scaling, min(self._width, self._inner - first)
        size, tiles = scaling.stored.itemsize, []
        for top in bands:
            planes = min(self._band, self._depth - top)
            start = top * self._inner + planes * first
            tiles.append(self._spool.read(start * size, planes * width * size))
        return scaling.physical(np.frombuffer(b"".join(tiles), scaling.stored).reshape(-1, width))


async def _collapsed(
    hdu: HDUInput, axis: int, recipe: Recipe, combination: Combination
) -> AsyncGenerator[Array, None]:
    axes, pixels = hdu.layout.axes, _Pixels(hdu)
    inner, depth, outer = math.prod(axes[: axis - 1]), axes[axis - 1], math.prod(axes[axis:])

    async def small_slices(step: int) -> AsyncGenerator[Block, None]:
        for left in range(outer, 0, -step):
            slices = await pixels.take(min(left, step) * depth * inner)
            yield [partial(_side_by_side, pixels.scaling, slices.reshape(-1, depth, inner))]

    is_small = depth * inner <= recipe.block
    for _ in range(1 if is_small else outer):
        async with aclosing(Owner(hdu.runtime)) as owner:
            if is_small:
                blocks = small_slices(max(1, recipe.width(depth) // inner))
            else:
                tiles = _Tiles(owner.enter(Spool(hdu.limits.spool)), pixels, depth, inner, recipe)
                await tiles.fill()
                blocks = tiles.blocks()
            runs = combination.stored(owner, owner.own(blocks), math.prod(axes))
            async for run in owner.own(runs):
                yield run
    while await hdu.next() is not None:  # to the end, where tiles are checked against their sums
        pass


def _own_axis(hdu: GivenHDU, science: Member, lost: int) -> int | None:
    """The axis that a companion is to lose; None if it cannot follow its image."""
    member = hdu._member
    shared = member.shared_axes(science) or []
    if lost in shared:
        return shared.index(lost) + 1 if len(shared) > 1 else None
    if member.role in POWERS:
        return None
    raise WrongKind(f"{member.label} is the same all along that axis")


@builtin
@hdu_stage
async def _collapse(hdu: GivenHDU, axis: int, recipe: Recipe) -> Output:
    axes, member, earlier = await image_axes(hdu), hdu._member, hdu._memory.of(_Earlier)
    role, science, omissions = member.role, hdu._kin.science_of(member), None
    if science is not None and isinstance(science.change, Collapsed):
        own = _own_axis(hdu, science, axis)
        omissions = earlier.omissions.get(science) if science.axes == axes else None
        if own is None or (role in POWERS and recipe.selects and omissions is None):
            hdu.warn(
                "hdu-dropped", f"{member.label} cannot follow {science.label}, and is left out"
            )
            return
        axis = own
    else:
        await image_axes(hdu, at_least=axis)
        if len(axes) == 1:
            raise MisfitError("the image has only one axis; rebin makes one pixel of it")
        if role in POWERS and recipe.selects:
            role, member.as_picture = Role.SCIENCE, not hdu._kin.chosen
        elif role in POWERS:
            earlier.unguided = member
    if role not in COMPANIONS:
        role, omissions = Role.SCIENCE, Omissions(earlier.spool)
        earlier.omissions[member] = omissions
    elif role is Role.MAP:
        recipe = replace(recipe, method=recipe.method.replace("sum", "mean"))

    scalings = {image_scaling(hdu.header, hdu.layout.bitpix)}
    combination = Combination(recipe, role, scalings, omissions)
    header = hdu._true_header(Collapsed(axes, axis, recipe.method, role is Role.SCIENCE))
    set_scaling(header, combination.scaling)
    yield HeaderEvent(as_extension(header) if hdu.index and "SIMPLE" in header else header)
    async for run in hdu._input.own(_collapsed(hdu._input, axis, recipe, combination)):
        for event in data_events(run):
            yield event
    yield HDUEnd()
    if role is Role.SCIENCE and omissions and (early := earlier.unguided) and early.axes == axes:
        reason = f"so it counts values that {member.label} has passed over"
        hdu.warn("stale-companion", f"{early.label} came first, {reason}")
