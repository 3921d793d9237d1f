"""How the images of `stack`, or the planes of `collapse`, become one: by method, and by role.

The work is done in blocks, which depend on the shape alone. A science image notes which values it
left out of each, a bit apiece, and its uncertainties and masks then leave out the same.
"""

from __future__ import annotations

import math
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from fitsstream.core.errors import UsageError
from fitsstream.data import combining
from fitsstream.data.medians import Part, Parts
from fitsstream.data.scaling import Array, Scaling, split_nulls
from fitsstream.hdu.tiles.work import Work, results
from fitsstream.keywords.roles import MASKS, POWERS, Role
from fitsstream.stream.owner import Owner
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK

METHODS = ("mean", "median", "sum", "min", "max")
BLOCK = 1 << 20
"""The most values that are combined at once."""
_WIDEST = 1 << 16  # pixels, so that a block of a few frames stays in the processor's cache

Block: TypeAlias = Sequence[Callable[[], Array]]
"""The ways to read its parts, as physical values. Only a very long column has more than one."""


@dataclass(frozen=True)
class Recipe:
    method: str
    clip: float | None = None

    @classmethod
    def checked(cls, stage: str, method: str, clip: float | None) -> Recipe:
        if method not in METHODS:
            raise UsageError(f"{stage}: the methods are {', '.join(METHODS)}, not {method!r}")
        if clip is not None and not 0 < clip < math.inf:
            raise UsageError(f"{stage}: clip is a number of sigmas above 0, not {clip}")
        return cls(method, clip)

    @property
    def selects(self) -> bool:
        """Whether the values themselves decide which of them count."""
        return self.clip is not None or self.method in ("min", "max")

    @property
    def block(self) -> int:
        return BLOCK if self.clip is None else BLOCK // 2

    def width(self, depth: int) -> int:
        """How many pixels are in a block, if each has so many values."""
        return max(1, min(self.block // depth, _WIDEST))


class Omissions:
    """The values that one image left out. Images can share a spool, as they take turns."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._places: dict[tuple[int, int], int] = {}
        self._lock = threading.Lock()

    def __bool__(self) -> bool:
        return bool(self._places)

    def note(self, place: tuple[int, int], out: Array | None) -> None:
        if out is not None and out.any():
            bits = np.packbits(out).tobytes()
            with self._lock:
                self._places[place] = self._spool.size
                self._spool.append(bits)

    def recall(self, place: tuple[int, int], like: Array) -> Array | None:
        if place not in self._places:
            return None
        bits = np.frombuffer(self._spool.read(self._places[place], -(-like.size // 8)), np.uint8)
        return np.unpackbits(bits, count=like.size).view(bool).reshape(like.shape)


def _once(parts: Parts, count: int) -> Parts:
    """A block in one part is worked out once, however often it is gone through."""
    return parts if count > 1 else list(parts()).__iter__


class Combination:
    """For one image, whose frames are stored with these `scalings`.

    `omissions` are written for a science image and read for any other. A companion that has none
    passes over its own nulls.
    """

    def __init__(
        self, recipe: Recipe, role: Role, scalings: set[Scaling], omissions: Omissions | None
    ) -> None:
        self._recipe, self._role, self._omissions = recipe, role, omissions
        self._blocks = 0
        self._given = given = np.result_type(*(each.dtype for each in scalings))
        nullable = any(each.null is not None for each in scalings)
        is_a_value = role is Role.SCIENCE and given.kind in "iu"
        if role in MASKS:
            self.scaling = Scaling.for_type(given)
        elif is_a_value and recipe.method in ("min", "max") and len(scalings) == 1:
            (self.scaling,) = scalings
        elif is_a_value and recipe.method in ("min", "max"):
            wide = np.dtype(np.int64) if nullable and given.itemsize < 8 else given
            self.scaling = Scaling.for_type(wide, nullable)
        elif is_a_value and recipe.method == "sum":
            self.scaling = Scaling.for_type(np.dtype(np.int64), nullable)
        else:
            self.scaling = Scaling.for_type(np.dtype("f4" if given == np.float32 else "f8"))

    async def stored(
        self, owner: Owner, blocks: AsyncIterable[Block], values: int
    ) -> AsyncGenerator[Array, None]:
        """The result of each block as it is stored. They have so many `values` in all."""

        async def works() -> AsyncGenerator[Work[Array], None]:
            async for block in blocks:
                self._blocks += 1
                yield partial(self._work, self._blocks, block), 8 * CHUNK

        async for result in owner.own(results(owner, owner.own(works()), values)):
            yield result

    def _work(self, number: int, block: Block) -> Array:
        with np.errstate(all="ignore"):
            combine = self._science if self._role is Role.SCIENCE else self._companion
            return self.scaling.store(combine(number, block))

    def _science(self, number: int, block: Block) -> Array:
        method, clip = self._recipe.method, self._recipe.clip
        parts = _once(lambda: (combining.without_nulls(read()) for read in block), len(block))
        if clip is not None:
            parts = _once(combining.clipped(parts, clip), len(block))
        result = combining.combined(parts, method, self._given)
        if self._omissions is not None:
            for at, (values, out) in enumerate(parts()):
                if method in ("min", "max"):
                    others = values != split_nulls(result)[0]
                    out = others if out is None else out | others
                self._omissions.note((number, at), out)
        return result

    def _companion(self, number: int, block: Block) -> Array:
        role, method, omissions = self._role, self._recipe.method, self._omissions
        if role not in POWERS and method in ("min", "max"):
            omissions = None

        def read() -> Iterator[Part]:
            for at, part in enumerate(block):
                values, out = combining.without_nulls(part())
                if out is not None and role in MASKS:
                    values, out = np.where(out, values.dtype.type(0), values), None
                if omissions is not None:
                    values = values if out is None else np.where(out, np.nan, values)
                    out = omissions.recall((number, at), values)
                yield values, out

        parts = _once(read, len(block))
        if role in POWERS:
            return combining.uncertainty(parts, method, POWERS[role])
        if role in MASKS:
            return combining.flags(parts, role is Role.GOOD_PIXELS)
        return combining.combined(parts, "sum" if method == "sum" else "mean", np.dtype("f8"))
