"""Functions whose value for a row does not follow from that row alone.

`accum` and `seqdiff` run through every element of every row, and carry on from batch to batch.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fitsstream.data.scaling import Array
from fitsstream.expr import reductions
from fitsstream.expr.differences import refuse_overflow
from fitsstream.expr.operators import OPERATORS
from fitsstream.expr.values import NUMBER, Rival, Value, counted, either, made, require

_LARGEST_MEAN = 1e18  # of numpy's Poisson numbers


def _accumulated(before: Value, run: Value) -> tuple[Value, Value]:
    missing = run.missing
    terms = run.data if missing is None else np.where(missing, 0, run.data)
    sums = np.concatenate([before.data.astype(terms.dtype), terms]).cumsum()
    return Value(sums[1:]), Value(sums[-1:].copy())


def _differenced(before: Value, run: Value) -> tuple[Value, Value]:
    data = np.concatenate([before.data.astype(run.data.dtype), run.data])
    nulls = None
    if run.nulls is not None:
        nulls = np.concatenate([[False] if before.nulls is None else before.nulls, run.nulls])
    both = Value(data, nulls)
    steps = OPERATORS["-"](run, both.reshaped(lambda array: array[:-1]))
    return steps, both.reshaped(lambda array: array[-1:].copy())


class _Running:
    """`advance` takes what the last run left and the next run; it gives the values and the same."""

    def __init__(self, advance: Callable[[Value, Value], tuple[Value, Value]]) -> None:
        self._advance = advance
        self._left = Value(np.zeros(1, np.int64))
        self._theirs: Rival | None = None

    def __call__(self, value: Value) -> Value:
        before = self._theirs.value if self._theirs else self._left
        result, self._left = self._through(self._left, value)
        if parted := value.rival or self._theirs:
            theirs, left = self._through(before, value.rival.value if value.rival else value)
            self._theirs = Rival(left, parted.reasons)
            refuse_overflow(result, theirs)
            return replace(result, rival=Rival(theirs, parted.reasons))
        return result

    def _through(self, before: Value, value: Value) -> tuple[Value, Value]:
        require(value, (*NUMBER, "logical"))
        value = reductions.total(value) if value.bits else counted(value)
        run, left = self._advance(before, Value(value.data, value.nulls).reshaped(np.ravel))
        result = run.reshaped(lambda array: array.reshape(value.data.shape))
        return replace(result, offsets=value.offsets, axes=value.axes), left


class _Random:
    def __init__(self, draw: Callable[[Any, Value], Value]) -> None:
        self._draw = partial(draw, np.random.default_rng())

    def __call__(self, like: Value) -> Value:
        return replace(self._draw(like), offsets=like.offsets, axes=like.axes)


def _poisson(generator: Any, mean: Value) -> Value:
    require(mean, NUMBER)
    illegal: Array | None = either(mean.nulls, ~((mean.data >= 0) & (mean.data < _LARGEST_MEAN)))
    return made(generator.poisson(np.where(np.asarray(illegal), 0, mean.data)), illegal)


# What makes a fresh function for each call in an expression, and its numbers of arguments.
RUNNING: dict[str, tuple[Callable[[], Callable[[Value], Value]], tuple[int, ...]]] = {
    "accum": (partial(_Running, _accumulated), (1,)),
    "seqdiff": (partial(_Running, _differenced), (1,)),
    "random": (partial(_Random, lambda rng, like: Value(rng.random(like.data.shape))), (0, 1)),
    "randomn": (
        partial(_Random, lambda rng, like: Value(rng.normal(size=like.data.shape))),
        (0, 1),
    ),
    "randomp": (partial(_Random, _poisson), (1,)),
}
