"""HDUs that only describe an earlier image, and so follow it, whichever stage has changed it."""

from __future__ import annotations

import math
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from fitsstream.core.lookup import integer
from fitsstream.data.images import array_shape
from fitsstream.data.scaling import Scaling, as_doubles
from fitsstream.hdu.arrays import Image, StoredImage, Table
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.kin import Kin, Member
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.changes import Axis, Collapsed, GridChange, ValuesChange
from fitsstream.keywords.grid.lookups import Lookup, followed
from fitsstream.keywords.roles import POWERS, Role
from fitsstream.keywords.values import changed

_Output: TypeAlias = AsyncGenerator[Image | Table | AsyncHDU, None]
Follower: TypeAlias = Callable[[GivenHDU], _Output]


def follower_for(member: Member, kin: Kin) -> Follower | None:
    """What is to run in place of the stage's own function, if anything."""
    if member.role is Role.LOOKUP and member.axes:
        users = [(user, lookup) for user, lookup in kin.users_of(member) if user.outcomes]
        moves = {move for user, lookup in users for move in user.moves(lookup)}
        if len(moves) == 1 and set(*moves) != {(1, 1)}:
            user, lookup = users[0]
            if isinstance(change := user.outcomes[0], GridChange):
                return partial(_lookup_table, lookup, change)
    elif member.role is Role.BEAMS and kin.science:
        cube = next((each for each in reversed(kin.science) if len(each.axes) > 2), None)
        if cube is not None and len(cube.outcomes) == 1:
            channels = cube.axis(cube.spectral_axis, cube.change)
            stokes = cube.axis(cube.stokes_axis, cube.change)
            if channels is None or stokes is None or channels.changes or stokes.changes:
                return partial(_beams, cube.label, channels, stokes)
    elif member.is_constant and (science := kin.science_of(member)) and science.change:
        return partial(_constant, science, science.change)
    return None


def uncertainty_factor(role: Role, factor: float, count: float = 1) -> float:
    """What multiplies an even uncertainty, where the mean of `count` pixels is multiplied."""
    with np.errstate(all="ignore"):
        return float(np.float64(abs(factor) / math.sqrt(count)) ** POWERS.get(role, 0))


async def _lookup_table(lookup: Lookup, change: GridChange, hdu: GivenHDU) -> _Output:
    header, step = followed(hdu.header, lookup, change), change.axis(lookup.corrects).step
    if step == 1:
        yield hdu._under(header)
        return
    stored = Scaling.for_type(np.dtype("f4" if hdu.layout.bitpix == -32 else "f8"))
    shifts = (as_doubles(slab.data) / step async for slab in hdu.batches())  # they are in pixels
    shape = array_shape(hdu.layout.axes)
    yield StoredImage(shifts, header=changed(header), shape=shape, scaling=stored)


async def _constant(science: Member, change: ValuesChange, hdu: GivenHDU) -> _Output:
    role, axes = hdu._member.role, hdu._member.grid_like(science)
    count = math.prod(axis.width for axis in axes or ())
    line = (uncertainty_factor(role, change.line[0] if change.line else 1, count), 0)
    if change.line is None and role in POWERS:
        hdu.warn("stale-companion", f"{hdu._member.label} is still for the old {science.label}")
    if isinstance(change, Collapsed) and hdu._member.axes == science.axes:
        own = Collapsed(science.axes, change.lost[0], change.method, is_science=False)
        own.line = uncertainty_factor(role, change.noise), 0
        yield hdu._under(hdu._true_header(own))
    elif axes:
        yield hdu._under(hdu._true_header(GridChange(axes=axes, line=line)))
    else:
        yield hdu if line == (1, 0) else hdu._under(hdu._true_header(ValuesChange(line=line)))


async def _beams(cube: str, channels: Axis | None, stokes: Axis | None, hdu: GivenHDU) -> _Output:
    """CASA's table has a row for each plane, whose CHAN and POL count from 0."""
    await hdu._input.settle()
    if (
        channels is None
        or stokes is None
        or not {"CHAN", "BMAJ"} <= set(map(str.upper, hdu.columns))
    ):
        hdu.warn("stale-companion", f"BEAMS is still for the old planes of {cube}")
        yield hdu
        return
    hdu._input.require_room(hdu.layout.size, "a table of beams")  # readers rely on their order
    beams, header = await hdu.read(), hdu.header
    planes, kept = {}, np.ones(len(beams), bool)
    for name, count, axis in (("POL", "NPOL", stokes), ("CHAN", "NCHAN", channels)):
        if name in beams and axis.changes:
            old = as_doubles(beams[name]).reshape(len(beams)) + 1
            new = np.rint((old - axis.first) / axis.step)
            inside = abs(axis.first + axis.step * new - old) < axis.width / 2
            kept &= inside & (new >= 0) & (new < axis.size)
            planes[name] = new
            if integer(header, count) is not None:
                header[count] = axis.size
        elif name in beams:
            planes[name] = as_doubles(beams[name]).reshape(len(beams))
    area = as_doubles(beams["BMAJ"]) * (as_doubles(beams["BMIN"]) if "BMIN" in beams else 1)
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(-area.reshape(len(beams))[rows], kind="stable")]
    places = np.stack([each[rows] for each in planes.values()], axis=1)
    rows = rows[np.unique(places, axis=0, return_index=True)[1]]
    if channels.width > 1 or stokes.width > 1:
        hdu.warn("stale-companion", f"BEAMS has the largest beam of each bin of {cube}")
    part = beams[rows]
    columns = {name: part[name] for name in part.names}
    for name in part.names:
        if name.upper() in planes:
            numbers = planes[name.upper()][rows].reshape(part[name].shape)
            columns[name] = numbers.astype(part[name].dtype)
    yield Table(columns, header=header, rows=len(rows))
