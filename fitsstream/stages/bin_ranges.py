"""The ranges that `bin` and `histogram` are given, and what stands in for a part left out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fitsstream.core.errors import MisfitError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.data.intervals import holds_one_number
from fitsstream.data.schema import Column, Schema
from fitsstream.stages.counting import Bins


@dataclass(frozen=True, slots=True)
class Range:
    stage: str
    name: str
    low: float | None
    high: float | None
    step: float | None

    @classmethod
    def parsed(cls, stage: str, item: str, step: float | None) -> Range:
        name, _, span = item.partition("=")
        try:
            parts = [float(x) if x.strip() else None for x in span.split(":")] if span else []
        except ValueError:
            parts = [math.nan]
        if not name or len(parts) in (1, 4) or len(parts) > 4:
            raise UsageError(f"{stage}: expected NAME or NAME=MIN:MAX[:STEP], found {item!r}")
        low, high, own = (*parts, None, None, None)[:3]
        step = step if own is None else own
        finite = all(each is None or math.isfinite(each) for each in (low, high, step))
        if not finite or (step is not None and step <= 0):
            raise UsageError(f"{stage}: {item} needs finite limits and a step above 0")
        return cls(stage, name.strip(), low, high, step)

    @property
    def is_open(self) -> bool:
        return self.low is None or self.high is None

    def within(self, low: float | None, high: float | None) -> Range:
        """With these limits, where it has none."""
        low, high = low if self.low is None else self.low, high if self.high is None else self.high
        return replace(self, low=low, high=high)

    def with_defaults(self, column: Column, header: Header) -> Range:
        low, high, step = (
            number(header, f"{key}{column.number}") for key in ("TLMIN", "TLMAX", "TDBIN")
        )
        return replace(self.within(low, high), step=self.step or abs(step or 1))

    def over_the_data(self, found: tuple[float, float] | None) -> Range:
        if self.is_open and found is None:
            raise StageError(
                f"{self.stage}: {self.name} has no values and no TLMIN or TLMAX; give a range"
            )
        return self if found is None else self.within(*found)

    def bins(self, of_integers: bool, open_ended: bool, slack: float = 0) -> Bins:
        """A limit from TLMAX or the data is a value that rows may have, so a bin must hold it.

        A range that passes a whole number of steps only by the `slack` gets no further bin.
        """
        low, high, step = self.low, self.high, self.step
        assert low is not None and high is not None and step is not None
        if low > high or not math.isfinite((high - low) / step):
            raise StageError(
                f"{self.stage}: {self.name} cannot run from {low} to {high} in steps of {step}"
            )
        if of_integers and all(float(x).is_integer() for x in (low, high, step)):
            return Bins(low - 0.5, step, int((high - low) // step) + 1)  # centred on the integers
        if open_ended:
            return Bins(low, step, math.floor((high - low) / step) + 1)
        return Bins(low, step, max(1, math.ceil((high - low - slack) / step)))


def numeric(schema: Schema, name: str) -> Column:
    if not holds_one_number(column := schema[name].require()):
        raise MisfitError(f"{column.name} does not hold one number in each row")
    return column


def holds_integers(column: Column) -> bool:
    return column.scaling is not None and column.scaling.dtype.kind in "iu"
