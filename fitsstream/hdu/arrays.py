"""Images and tables that are still arrays: what `build` takes, and what a stage yields."""

from __future__ import annotations

from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Mapping,
)
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fitsstream.core.errors import FormatError, StageError, UsageError
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.core.lookup import integer
from fitsstream.data.images import Slab
from fitsstream.data.scaling import Scaling
from fitsstream.keywords.values import add_keywords
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.partner import Stepped


@dataclass(frozen=True, eq=False)
class Image:
    """An image: an array, or an iterable of slabs, blocking or async.

    Slabs are stacked along their first axis. Given the whole `shape`, they may be any pieces in
    C order, and nothing waits in a temporary file.

    `grid` is the index that takes these pixels from the image that `header` describes, such as
    `np.s_[10:50, ::-1]`, so that its coordinates, sections and the like can follow. If `binned`,
    each step is a block of pixels that were combined.
    """

    data: Any
    _: KW_ONLY
    name: str | None = None
    header: Header | Mapping[str, Any] | None = None
    shape: tuple[int, ...] | None = None
    grid: Any = None
    binned: bool = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoredImage(Image):
    """An Image whose type is known before its first slab, so that no slab has to be cast to it.

    Its header has been made true already.
    """

    scaling: Scaling


@dataclass(frozen=True, eq=False)
class Table:
    """A table: a batch, or an iterable of batches, blocking or async.

    A batch is a mapping of columns, a structured array, a `Batch` or Arrow data. The first one
    decides the types, unless `formats` gives a column's TFORM. Given the number of `rows`, a table
    with no heap needs no temporary file. With `ascii` it is an ASCII table, as `to_ascii` makes
    one, and `formats` may be such as F8.3, I5 or A20.
    """

    data: Any
    _: KW_ONLY
    name: str | None = None
    header: Header | Mapping[str, Any] | None = None
    units: Mapping[str, str] | None = None
    formats: Mapping[str, str] | None = None
    rows: int | None = None
    ascii: bool = False


def given_null(hdu: Image | Table, keyword: str, scaling: Scaling | None) -> int | None:
    """A given header's null value, for integers that come unmasked and so still hold it."""
    null = integer(Header(hdu.header or ()), keyword)
    if null is None or scaling is None or scaling.stored.kind not in "iu":
        return None
    return null if np.iinfo(scaling.stored).min <= null <= np.iinfo(scaling.stored).max else None


def is_whole(data: object) -> bool:
    if isinstance(data, list | tuple) and data and isinstance(data[0], list | tuple | int | float):
        return True  # nested lists are one array
    offers_arrow = hasattr(type(data), "__arrow_c_stream__")
    return isinstance(data, np.ndarray | Slab) or hasattr(data, "keys") or offers_arrow


def unit_of(values: Any) -> str:
    """The unit of an astropy Quantity or Column; empty for anything else."""
    return spelled_unit(getattr(values, "unit", None) or "")


def spelled_unit(unit: Any) -> str:
    try:
        return unit if isinstance(unit, str) else str(unit.to_string("fits"))
    except (AttributeError, ValueError):  # the standard has no spelling for it
        return str(unit)


def described(header: Header, hdu: Image | Table) -> Header:
    if hdu.name:
        header["EXTNAME"] = hdu.name
    return add_keywords(header, hdu.header)


async def pieces_of(
    data: Any, stepped: Callable[[Iterable[Any]], AsyncIterator[Any]], runtime: Runtime
) -> AsyncGenerator[Any, None]:
    """Each piece of the data. `stepped` keeps a blocking iterable off the event loop."""
    if is_whole(data):
        yield data
        return
    if not isinstance(data, AsyncIterable | Iterable):
        hint = "; await it" * isinstance(data, Awaitable)
        raise UsageError(f"expected arrays or an iterable of them, got {type(data).__name__}{hint}")
    items = aiter(data) if isinstance(data, AsyncIterable) else stepped(data)
    try:
        async for piece in items:
            if piece is None:
                raise StageError("expected an array or a batch of rows, got None")
            yield piece
    finally:
        if isinstance(items, AsyncGenerator | Stepped):
            await runtime.close(items)


def layout_of(header: Header | Mapping[str, Any] | None) -> Layout | None:
    """What a given header describes, if it is that of a whole HDU."""
    with suppress(FormatError):
        if isinstance(header, Header) and ("SIMPLE" in header or "XTENSION" in header):
            return Layout.of(header)
    return None
