"""Two streams, HDU by HDU. Files pair by their order, and so do the HDUs of two files."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from fitsstream.core.events import HeaderEvent
from fitsstream.hdu.view import HDU
from fitsstream.interop.comparing.contents import data_differences
from fitsstream.interop.comparing.differences import Difference, Tolerance
from fitsstream.interop.comparing.headers import header_differences
from fitsstream.keywords.selector import held_kind
from fitsstream.pipeline.pipeline import Pipeline
from fitsstream.stages.tiles import decompress
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import builtin, stage

_SUMS = ("CHECKSUM", "DATASUM")
_MOST_WAITING = 1000


class Where(NamedTuple):
    file: int
    """Its place in the stream, from 1."""
    a: str | None
    """The file's name on each side; None for a side that has ended."""
    b: str | None
    hdu: int
    name: str


@builtin
@stage(headers_only=True)
async def _noting_tiles(events: EventStream, tiled: set[int]) -> Events:
    number = 0
    async for event in events:
        if isinstance(event, HeaderEvent):
            number += not event.index
            if held_kind(event) is not None:
                tiled.add(number)
        yield event


def differences(
    a: Pipeline, b: Pipeline, tolerance: Tolerance, ignored: Callable[[str], object]
) -> Iterator[tuple[Where, Difference]]:
    """All that differs once tiles are decompressed.

    fpack adds sums to every HDU of a file, even to those that it leaves plain. So differences in
    the sums wait for the file's end, and count only if neither side had tiles.
    """
    tiled: set[int] = set()
    plain = _noting_tiles(tiled) | decompress()
    with (a | plain).hdus() as ours, (b | plain).hdus() as theirs:
        sums: list[tuple[Where, Difference]] = []
        for where, left, right in _paired(ours, theirs):
            if not where.hdu:
                yield from () if where.file - 1 in tiled else sums
                tiled.discard(where.file - 1)
                sums = []
            for found in _of_hdus(left, right, tolerance, ignored):
                if found.what not in ("keyword", "comment") or found.item not in _SUMS:
                    yield where, found
                elif where.file not in tiled:
                    sums.append((where, found))
            if len(sums) > _MOST_WAITING:
                yield from sums
                sums = []
        yield from (each for each in sums if each[0].file not in tiled)


def _paired(
    ours: Iterator[HDU], theirs: Iterator[HDU]
) -> Iterator[tuple[Where, HDU | None, HDU | None]]:
    a, b = next(ours, None), next(theirs, None)
    names: tuple[str | None, str | None] = None, None
    file = 0
    while a or b:
        index = max(each.index for each in (a, b) if each)  # the other has begun its next file
        left, right = (each if each and each.index == index else None for each in (a, b))
        if not index:
            file, names = file + 1, (_source(a), _source(b))
        shown = left or right
        assert shown is not None
        yield Where(file, *names, index, shown.name), left, right
        a, b = next(ours, None) if left else a, next(theirs, None) if right else b


def _source(hdu: HDU | None) -> str | None:
    return hdu._input.source if hdu else None


def _of_hdus(
    a: HDU | None, b: HDU | None, tolerance: Tolerance, ignored: Callable[[str], object]
) -> Iterator[Difference]:
    if a is None or b is None:
        yield Difference("hdu", only="a" if a else "b")
        return
    in_data = list(data_differences(a, b, tolerance))  # after which a filter's counts are true
    yield from header_differences(a.header, b.header, tolerance, ignored)
    yield from in_data
