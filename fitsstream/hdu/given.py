"""An HDU as a stage gets it, with guards against the slips that would give a wrong result."""

from __future__ import annotations

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from typing import Any

from fitsstream.core.card import Card
from fitsstream.core.errors import FitsWarning, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.data.batch import Batch, Decoding, Lineage, Rows
from fitsstream.data.images import Slab
from fitsstream.data.schema import TABULAR, Schema
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.kin import Kin, Member
from fitsstream.hdu.memory import Memory
from fitsstream.hdu.view import HDU, AsyncHDU
from fitsstream.keywords.changes import Axis, ValuesChange
from fitsstream.keywords.recasting import (
    with_inherited,
)
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import repeat_edits
from fitsstream.runtime.driving import Call


def tell(hdu: HDUInput, code: str, message: str) -> None:
    place = hdu.source, hdu.head.index, hdu.head.offset
    hdu._stream._context.warn(FitsWarning(code, message, *place))


class _Early(Header):
    """A provisional header, which asks for the true counts when one of them is looked up."""

    __slots__ = ("ask",)
    ask: Callable[[], None] | None

    def _find(self, name: str) -> Card | None:
        if self.ask is not None and name in ("NAXIS2", "PCOUNT", "GCOUNT"):
            self.ask()
        return super()._find(name)


class _Once:
    """Batches that refuse a second loop, which would find none and make an empty table."""

    def __init__(self, pieces: Any) -> None:
        self._pieces = pieces
        self._spent = False

    def __iter__(self) -> _Once:
        if self._spent:
            raise UsageError("these batches have streamed past, and can be looped over only once")
        return self

    __aiter__ = __iter__

    def __next__(self) -> Any:
        try:
            return next(self._pieces)
        except StopIteration:
            self._spent = True
            raise

    async def __anext__(self) -> Any:
        try:
            return await anext(self._pieces)
        except StopAsyncIteration:
            self._spent = True
            raise


class BlockingHDU(HDU):
    @property
    def layout(self) -> Layout:
        return self._hdu.layout

    def _pieces(self, pieces: AsyncIterator[Any]) -> Iterator[Any]:
        return _Once(super()._pieces(pieces))


class GivenHDU(AsyncHDU):
    """An HDU as a stage gets it: with a header of its own to edit, and read-only columns."""

    _lineage: Lineage
    _memory: Memory
    _is_guarded = _is_raw = _in_parts = False
    _call: Call | None = None

    def __init__(self, stored: HDUInput, held: HDUInput, kin: Kin, member: Member) -> None:
        super().__init__(stored, held)
        self._kin, self._member = kin, member
        self._told: set[str] = set()
        self._lineage = Lineage(frozen=True)
        self._copy: Header | None = None
        self._copied = held.header

    @property
    def header(self) -> Header:
        if self._copy is None:
            self._copy = self._copied.copy()
            if self._is_guarded and self._input.head.provisional and self.kind in TABULAR:
                self._copy = early = _Early(self._copied)
                early.ask = self._learn_counts
        if (final := self._input.final_header) is not self._copied:
            if isinstance(self._copy, _Early):
                self._copy.ask = None
            repeat_edits(self._copy, self._copied, final)
            self._copied = final
        return self._copy

    @property
    def layout(self) -> Layout:
        if self._is_guarded and self._input.head.provisional and self.kind in TABULAR:
            self._learn_counts()
        return super().layout

    def batches(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> AsyncIterator[Any]:
        self._is_raw = raw
        pieces = super().batches(raw=raw, blanks_as_nulls=blanks_as_nulls)
        return _Once(pieces) if self._is_guarded else pieces

    async def read(self, *, raw: bool = False, blanks_as_nulls: bool = False) -> Any:
        self._is_raw = raw
        return await super().read(raw=raw, blanks_as_nulls=blanks_as_nulls)

    def _guard(self, call: Call | None) -> None:
        """For a user's stage. `call` is how a `def` generator waits."""
        self._is_guarded, self._call = True, call

    def _learn_counts(self) -> None:
        """After a stage such as `where`, the rows are counted by letting them wait in the spool."""
        if self._input.end is None:
            if self._call is None or self._input.touched:
                raise StageError(
                    "the number of rows is not known until they have all been read, as an earlier "
                    "stage learns it last"
                )
            self._call(self._input.settle)
        _ = self.header  # which catches up

    def _unused_edits(self, used: Header | None) -> list[str]:
        """The keywords that were set after `used`, the header as it was at the last yield."""
        if not self._is_guarded or used is None or self._copy is None:
            return []
        known = {*used.cards, *self._input.final_header.cards}
        return [card.keyword for card in self._copy.cards if card not in known]

    def _with_inherited(self) -> Header:
        return with_inherited(self.header, self._kin.primary)

    def _science_grid(self) -> tuple[Axis, ...] | None:
        """For a companion, its axes as the stage has changed those of its science image."""
        science = self._kin.science_of(self._member)
        return None if science is None else self._member.grid_like(science)

    def _true_header(self, change: ValuesChange) -> Header:
        """State what the stage does to this image, and get the header for the result."""
        self._member.became(change)
        return made_true(self.header, change, self._tell, self._kin.primary)

    def _under(self, header: Header) -> GivenHDU:
        self._copy = header
        return self

    def _tell(self, code: str, message: str) -> None:
        """As `warn`, but once for each message: each image that is made names its own keywords."""
        if message not in self._told:
            self._told.add(message)
            tell(self._stored, code, message)

    async def _pieces(self, decoding: Decoding) -> AsyncGenerator[Any, None]:
        """A table with no rows gives one empty batch, so that what is made of it has columns."""
        empty = self.kind in TABULAR
        async for piece in self._input.own(super()._pieces(decoding)):
            empty = False
            if isinstance(piece, Slab) and len(piece.start) > 2:
                self._in_parts |= piece.data.shape[1:] != self._input.layout.axes[-2::-1]
            yield piece
        if empty:
            yield Batch(Rows.empty(Schema.of(self._input.header)), decoding)
