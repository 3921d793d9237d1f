"""Where the pixels of `[bin]` lie, by CFITSIO's rules; and where it describes them wrongly."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from fitsstream.core.errors import MisfitError, StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.schema import suggestion
from fitsstream.interop.cfitsio.binning.quantities import Quantity
from fitsstream.interop.cfitsio.binning.syntax import Amount, AxisText
from fitsstream.keywords.pixel_lists import pixel_list_cards
from fitsstream.stages.counting import Bins

Differs = Callable[[str], object]
"""Takes what CFITSIO does instead."""

_INT = 2**31


@dataclass(frozen=True, slots=True)
class Span:
    """An axis with what the name and the header say of it. The data must give any other limit."""

    quantity: Quantity
    low: float | None
    high: float | None
    step: float | None
    open_ended: bool
    """Whether the name left out the upper limit."""

    @classmethod
    def of(cls, axis: AxisText, quantity: Quantity, header: Header) -> Span:
        def settled(amount: Amount, root: str) -> float | None:
            if isinstance(amount, str):
                return _keyword(header, amount)
            if amount is None and quantity.column:
                amount = number(header, f"{root}{quantity.column.number}")
            return None if amount is None else float(amount)

        low, high = settled(axis.low, "TLMIN"), settled(axis.high, "TLMAX")
        if (step := settled(axis.step, "TDBIN")) == 0:
            raise StageError(f"bin: {quantity.label} has a step of 0")
        return cls(quantity, low, high, step, open_ended=axis.high is None)

    @property
    def needs_data(self) -> bool:
        return self.low is None or self.high is None

    def over(self, found: tuple[float, float] | None, differs: Differs) -> Span:
        """With the range of the data for the limits that it lacks."""
        label = self.quantity.label
        if not self.needs_data:
            return self
        if found is None:
            raise StageError(f"bin: {label} has no values and no TLMIN or TLMAX; give a range")
        if self.quantity.column and self.quantity.elements > 1:
            differs(f"it takes the range of {label} from only some of its elements")
        span = replace(self, low=found[0]) if self.low is None else self
        return replace(span, high=found[1]) if self.high is None else span


def _keyword(header: Header, name: str) -> float:
    if name not in header:
        raise MisfitError(f"no keyword {name}{suggestion(name, header.keys())}")
    if (value := number(header, name)) is None:
        raise MisfitError(f"the keyword {name} is not a number")
    return float(value)


def laid_out(spans: Sequence[Span], differs: Differs) -> list[Bins]:
    """An axis without an upper limit also opens the ends of those after it."""
    grid = [
        _bins(span, any(each.open_ended for each in spans[:n]), differs)
        for n, span in enumerate(spans, 1)
    ]
    return [grid[0]._replace(origin=1), *grid[1:]]


def _bins(span: Span, open_ended: bool, differs: Differs) -> Bins:
    low, high, label = span.low, span.high, span.quantity.label
    assert low is not None and high is not None
    step = span.step or min(1.0, (high - low) / 10) or 1.0
    step = step if low == high else math.copysign(step, high - low)
    if not math.isfinite(steps := (high - low) / step):
        raise StageError(f"bin: {label} cannot run from {low} to {high} in steps of {step}")

    numbers = (low, high, step)
    is_whole = span.quantity.is_integer and all(each.is_integer() for each in numbers)
    if is_whole and low == high and step > 0:
        differs(f"it puts the one pixel of {label} beside its values")
    if is_whole and all(-_INT <= each < _INT for each in numbers):  # centred on the integers
        if abs(high - low) >= _INT:
            differs(f"the range of {label} overflows its integers")
        half = math.copysign(0.5, step)
        reach = (high - low + 2 * half) / step
        return Bins(low - half, step, int(high - low) // int(step) + 1, reach)

    size = int(steps + 1) if open_ended else int(steps)
    if not open_ended and math.copysign(1, step) * (high - (low + size * step)) > 0:
        size += 1
    if not size:
        differs(f"it gives {label} no pixel, since its limits are equal")
    # Past 32 bits, integers lie at the edges as reals do, but they fill the last pixel.
    return Bins(low, step, max(1, size), math.inf if is_whole else steps)


def misplaced(header: Header, numbers: Sequence[int], grid: Sequence[Bins]) -> Iterator[str]:
    """The ways in which CFITSIO's header would give these pixels other coordinates than ours.

    It moves CRPIXj, and scales CDELTj or else CDi_j, where the columns give them.
    """
    cards = Header(pixel_list_cards(header, numbers))

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, keyword) for keyword in cards)

    for j, bins in enumerate(grid, 1):
        moves, scales = bins.axis.moves, bins.step != 1
        has_step, has_matrix = f"CDELT{j}" in cards, has(rf"CD\d_{j}")
        if any(f"{root}{j}" in header for root in ("CTYPE", "CRPIX", "CRVAL", "CDELT")):
            yield f"it takes the table's own CTYPE{j}, CRPIX{j} and their kin for axis {j}"
        elif f"CTYPE{j}" not in cards:
            if has_matrix or has(rf"C(?:RPIX|RVAL|DELT){j}|PC\d_{j}"):
                yield f"it overrides the coordinates of axis {j}, whose column has no TCTYPn"
        elif moves and f"CRPIX{j}" not in cards:
            yield f"it gives axis {j} no CRPIX{j}"
        elif scales and has_step == has_matrix:
            yield f"it does not scale {f'CDi_{j}' if has_matrix else f'CDELT{j}'}"
        if scales and not has_matrix and has(r"CD\d_\d") and not has(r"PC\d_\d"):
            yield f"it leaves axis {j} out of CDi_j"
        for i, other in enumerate(grid, 1):
            if other.step != bins.step and number(cards, f"PC{i}_{j}"):
                yield "it does not change PCi_j for axes of unequal steps"
        if moves and has(rf"C(?:TYPE|RPIX|RVAL|DELT){j}[A-Z]"):
            yield "it does not move the alternate coordinates"
