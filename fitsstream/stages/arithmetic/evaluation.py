"""An expression of `pixels` that has other images in it, and the uncertainty of its result."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np

from fitsstream.data.scaling import Array, Scaling, as_doubles, concatenate
from fitsstream.expr.layers import LayeredProgram, Layers, names_in
from fitsstream.expr.syntax import Expression
from fitsstream.hdu.arrays import StoredImage
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.kin import Member
from fitsstream.keywords.changes import ValuesChange
from fitsstream.keywords.roles import MASKS, POWERS
from fitsstream.stages.arithmetic.other_images import Other, Source, Sources
from fitsstream.stages.window import PIXELS, Form, with_neighbours
from fitsstream.stream.context import Context
from fitsstream.stream.owner import Owner

_FAR = 2.0**60  # so that an offset costs a slope no digits


def _layers_apart(layers: Layers) -> tuple[list[Array], Callable[..., Layers]]:
    apart = {name: PIXELS.apart(run) for name, run in layers.runs.items()}
    plan = [(name, len(arrays), rejoin) for name, (arrays, rejoin) in apart.items()]

    def whole(*arrays: Array) -> Layers:
        rest = iter(arrays)
        return Layers({name: rejoin(*islice(rest, count)) for name, count, rejoin in plan})

    return [array for arrays, _ in apart.values() for array in arrays], whole


_LAYERS: Form[Layers] = Form(
    _layers_apart,
    lambda layers, span: Layers({name: run[span] for name, run in layers.runs.items()}),
    lambda parts: Layers({n: concatenate([p.runs[n] for p in parts]) for n in parts[0].runs}),
)


@dataclass
class Bound:
    """The expression for one HDU."""

    program: LayeredProgram
    partners: dict[str, Other]
    is_linear: bool = False

    async def _in_step(self, hdu: GivenHDU) -> AsyncGenerator[Layers, None]:
        done = 0
        async for slab in hdu.batches():
            runs = {"X": slab.data.reshape(-1)}
            for name, other in self.partners.items():
                runs[name] = await other.pixels(done, slab.data.size)
            yield Layers(runs)
            done += slab.data.size

    async def values(self, hdu: GivenHDU) -> AsyncGenerator[Array, None]:
        async with (
            aclosing(self._in_step(hdu)) as runs,
            aclosing(with_neighbours(runs, _LAYERS, [self.program])) as pieces,
        ):
            async for layers, neighbours in pieces:
                yield self.program.values(layers, neighbours)

    async def uncertainties(self, hdu: GivenHDU, power: int) -> AsyncGenerator[Array, None]:
        """Each is multiplied as the slope of the expression at its pixel requires."""
        async for layers in hdu._input.own(self._in_step(hdu)):
            low, high = (
                as_doubles(
                    self.program.values(Layers(layers.runs | {"X": np.full(len(layers), x)}))
                )
                for x in (0.0, _FAR)
            )
            with np.errstate(all="ignore"):
                result = as_doubles(layers.runs["X"]) * np.abs((high - low) / _FAR) ** power
            yield result


class OtherImages(Owner):
    """The sources of one run, each opened when an expression first needs it."""

    def __init__(self, context: Context, sources: Sources) -> None:
        super().__init__(context.runtime)
        self._context, self._sources = context, sources
        self._open: dict[str, Source] = {}
        self._bound = WeakKeyDictionary[Member, Bound]()

    async def bind(self, hdu: GivenHDU, expression: Expression, empty: Array) -> Bound | None:
        """`empty` is none of the HDU's pixels."""
        known, partners, runs = list(self._sources.given), {}, {"X": empty}
        for name in sorted(names_in(expression).intersection(known), key=known.index):
            if name not in self._open:
                source = Source(name, self._sources.pipeline(name), self._context)
                self._open[name] = self.own(source)
            partners[name] = await self._open[name].partner(hdu)
            scaling = partners[name].intake.frame.scaling
            runs[name] = scaling.physical(np.zeros(0, scaling.stored))
        program = LayeredProgram(expression, hdu._with_inherited(), Layers(runs), known)
        if not partners:  # the program was made only for its message about an unknown name
            return None
        bound = self._bound[hdu._member] = Bound(program, partners)
        return bound

    async def carried_along(self, hdu: GivenHDU) -> StoredImage | None:
        """An uncertainty under a linear expression, in which the other images count as exact."""
        member, science = hdu._member, hdu._kin.science_of(hdu._member)
        if science is None or (bound := self._bound.get(science)) is None:
            return None
        kin = POWERS if member.role in POWERS else MASKS
        follows = member.role in POWERS and bound.is_linear and member.axes == science.axes
        for name in bound.partners if follows or member.role in MASKS else ():
            await (source := self._open[name]).finish()
            if any(each.member.role in kin for each in {*source.images} - source.used):
                message = f"{member.label} does not include the {member.role.value} of {name}"
                hdu._tell("stale-companion", message)
        if not follows:
            return None
        return StoredImage(
            bound.uncertainties(hdu, POWERS[member.role]),
            header=hdu._true_header(ValuesChange()),
            shape=member.axes[::-1],
            scaling=Scaling.for_type(np.dtype("f4" if hdu.layout.bitpix == -32 else "f8")),
        )

    async def end_file(self) -> None:
        for source in self._open.values():
            await source.finish()
            source.used.clear()
