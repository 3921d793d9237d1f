"""The rows or pixels around those in hand, for an expression with offsets such as X{-1}."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from fitsstream.data.batch import Batch, Rows
from fitsstream.data.scaling import Array, concatenate, split_nulls, with_nulls
from fitsstream.expr.program import Program
from fitsstream.expr.steps import Neighbours
from fitsstream.stream.spool import Spool

if TYPE_CHECKING:
    from fitsstream.expr.layers import Layers

T = TypeVar("T", Batch, Array, "Layers")

_IN_MEMORY = 16 << 20  # bytes; what lies further off waits in spools
_LARGEST_VALUE = 16 << 20  # for a piece, in any step of an expression
_SPOOL_SIZE = 64 << 20  # a spool is freed only as a whole


class Form(NamedTuple, Generic[T]):
    """How a kind of piece is taken apart into arrays, with the way back; cut; and joined."""

    apart: Callable[[T], tuple[list[Array], Callable[..., T]]]
    cut: Callable[[T, slice], T]
    joined: Callable[[list[T]], T]


def _batch_apart(batch: Batch) -> tuple[list[Array], Callable[..., Batch]]:
    rows, decoding = batch._rows, batch._decoding
    schema, numbers, start = rows.schema, list(rows.spans), rows.start

    def whole(data: Array, heap: Array, *spans: Array) -> Batch:
        return Batch(
            Rows(schema, data, dict(zip(numbers, spans, strict=True)), heap, start), decoding
        )

    return [rows.data, rows.heap, *rows.spans.values()], whole


def _batch_cut(batch: Batch, span: slice) -> Batch:
    """Unlike `batch[span]`, this also suits rows whose arrays have not been fetched."""
    rows = replace(batch._rows.take(span), start=batch.start + span.start)
    return Batch(rows.compacted() if len(rows.heap) else rows, batch._decoding)


def _pixels_apart(pixels: Array) -> tuple[list[Array], Callable[..., Array]]:
    data, nulls = split_nulls(pixels)
    return ([data], np.asarray) if nulls is None else ([data, nulls], with_nulls)


BATCHES: Form[Batch] = Form(
    _batch_apart,
    _batch_cut,
    lambda parts: Batch(Rows.joined([each._rows for each in parts]), parts[0]._decoding),
)
PIXELS: Form[Array] = Form(_pixels_apart, lambda pixels, span: pixels[span], concatenate)


class _Held(NamedTuple):
    start: int
    stop: int
    piece: Callable[[], Any]
    size: int
    spool: Spool | None


class _Window(Generic[T]):
    """A stretch of a table or image, in the pieces in which it came."""

    def __init__(self, form: Form[T], spool_limit: int | None) -> None:
        self.end = 0
        self._form: Form[T] = form
        self._limit = spool_limit
        self._held: list[_Held] = []
        self._in_memory = 0
        self._spools: deque[Spool] = deque()
        self._nothing: T | None = None

    def add(self, piece: T) -> _Held:
        arrays, whole = self._form.apart(piece)
        size = sum(each.nbytes for each in arrays)
        held = _Held(self.end, self.end + len(piece), lambda: piece, size, None)
        if self._in_memory + size <= _IN_MEMORY:
            self._in_memory += size
        else:
            held = self._spooled(held, arrays, whole)
        if self._nothing is None:
            self._nothing = self._form.cut(piece, slice(0, 0))
        self._held.append(held)
        self.end = held.stop
        return held

    def _spooled(self, held: _Held, arrays: Sequence[Array], whole: Callable[..., T]) -> _Held:
        if not self._spools or self._spools[-1].size >= _SPOOL_SIZE:
            self._spools.append(Spool(self._limit))
        spool, places = self._spools[-1], []
        for array in arrays:
            places.append((spool.size, array.nbytes, array.dtype, array.shape))
            spool.append(array.tobytes())

        def piece() -> T:
            read = [np.frombuffer(spool.read(*p[:2]), p[2]).reshape(p[3]) for p in places]
            return whole(*read)

        return held._replace(piece=piece, size=0, spool=spool)

    def forget(self, stop: int) -> None:
        """Drop the pieces that lie wholly before a position."""
        count = bisect_right(self._held, stop, key=lambda held: held.stop)
        for held in self._held[:count]:
            self._in_memory -= held.size
            while held.spool is not None and held.spool is not self._spools[0]:
                self._spools.popleft().close()
        del self._held[:count]

    def around(self, start: int, stop: int, offset: int) -> tuple[T, int, int]:
        low, high = max(0, start + offset), min(self.end, stop + offset)
        if low >= high:
            assert self._nothing is not None
            return self._nothing, stop - start, 0
        first = bisect_right(self._held, low, key=lambda held: held.stop)
        last = bisect_right(self._held, high - 1, key=lambda held: held.stop)
        parts = [
            self._form.cut(held.piece(), slice(max(0, low - held.start), high - held.start))
            for held in self._held[first : last + 1]
        ]
        return self._form.joined(parts), low - start - offset, stop + offset - high

    def close(self) -> None:
        for spool in self._spools:
            spool.close()


def _parts(piece: T, form: Form[T], most: int) -> Iterator[T]:
    if len(piece) <= most:
        yield piece
    else:
        yield from (form.cut(piece, slice(at, at + most)) for at in range(0, len(piece), most))


async def with_neighbours(
    pieces: AsyncIterator[T], form: Form[T], programs: Sequence[Program]
) -> AsyncGenerator[tuple[T, Neighbours | None], None]:
    """Pieces of a size that suits the programs, each as soon as all that they reach has come."""
    most = max(1, _LARGEST_VALUE // max([1, *(each.widest for each in programs)]))
    offsets = [offset for each in programs for offset in each.offsets]
    if not offsets:
        async for piece in pieces:
            for part in _parts(piece, form, most):
                yield part, None
        return

    behind, ahead = min(0, *offsets), max(0, *offsets)
    waiting: deque[_Held] = deque()
    window: _Window[T] = _Window(form, programs[0].limits.spool)

    def ready(last: int) -> Iterator[tuple[T, Neighbours]]:
        while waiting and waiting[0].stop <= last:
            held = waiting.popleft()
            yield held.piece(), partial(window.around, held.start, held.stop)
            window.forget(held.stop + behind)

    with closing(window):
        async for piece in pieces:
            waiting.extend(map(window.add, _parts(piece, form, most)))
            for each in ready(window.end - ahead):
                yield each
        for each in ready(window.end):
            yield each
