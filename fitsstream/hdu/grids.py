"""The change that an Image makes to the header it was given: by its `grid`, or by its shape."""

from __future__ import annotations

import operator
from collections import Counter
from typing import Any

from fitsstream.core.card import CARD, Card
from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import integer
from fitsstream.hdu.arrays import Image
from fitsstream.keywords.changes import Axis, GridChange, UnknownGrid, ValuesChange
from fitsstream.keywords.recasting import with_inherited
from fitsstream.keywords.rules import Warn
from fitsstream.keywords.table import made_true


def _sizes_in(header: Header) -> tuple[int, ...]:
    """NAXIS1 and the rest, if it is the header of an image."""
    count = 0 if "TFIELDS" in header or "GROUPS" in header else integer(header, "NAXIS") or 0
    sizes = tuple(integer(header, f"NAXIS{n}") or 0 for n in range(1, min(count, 999) + 1))
    return sizes if all(sizes) else ()


def _entries(grid: Any, count: int) -> list[Any]:
    """One for each old axis, NAXIS1 first."""
    given = list(grid) if isinstance(grid, tuple) else [grid]
    at = next((n for n, each in enumerate(given) if each is Ellipsis), len(given))
    before, after = given[:at], given[at + 1 :]
    if (rest := count - len(before) - len(after)) < 0:
        raise StageError(f"grid= has {count - rest} axes, and its header's image has {count}")
    return [*before, *[slice(None)] * rest, *after][::-1]


def _axis(entry: Any, old_size: int, binned: bool) -> Axis:
    try:
        if not isinstance(entry, slice):
            return Axis(old_size, 1, range(old_size)[operator.index(entry)] + 1)
        span = range(old_size)[entry]
    except (TypeError, ValueError, IndexError):
        raise StageError(
            f"grid= takes a slice or an index for each axis, and {entry!r} is none "
            f"for an axis of {old_size} pixels"
        ) from None
    if not binned:
        return Axis.taken(old_size, span)
    width = abs(span.step)
    middle = span.start + 1 + (width - 1) / 2 * span.step / width
    return Axis(old_size, abs(span.stop - span.start) // width, middle, span.step, width)


def _stated_change(image: Image, old: tuple[int, ...], sizes: tuple[int, ...] | None) -> GridChange:
    """`sizes` are the new image's, if they are known."""
    if not old:
        raise StageError("grid= needs the header of the image that it indexes: header=hdu.header")
    entries = _entries(image.grid, len(old))
    axes = [_axis(each, size, image.binned) for each, size in zip(entries, old, strict=True)]
    lost = [n for n, each in enumerate(entries, 1) if not isinstance(each, slice)]
    if sizes is not None:  # any axis of one pixel may be left out, and one that is indexed kept
        single = [n for n in range(len(old), 0, -1) if axes[n - 1].size == 1 and n not in lost]
        lost = [*lost, *single][: max(0, len(old) - len(sizes))]
        kept = (n for n in range(len(old)) if n + 1 not in lost)
        for n, size in zip(kept, sizes, strict=False):
            if axes[n].width > 1 and size == len(range(old[n])[entries[n]]):
                axes[n] = axes[n]._replace(size=size)  # the last bin is not full
    change = GridChange(axes=tuple(axes), lost=tuple(sorted(lost)))
    if sizes not in (None, change.sizes) or not all(change.sizes):
        found = f", but the image has {sizes[::-1]}" if sizes else ""
        raise StageError(f"grid= gives a shape of {change.sizes[::-1]}{found}")
    return change


class Derivation:
    """Makes the header of one Image true. Sizes are NAXIS1 first."""

    def __init__(self, warn: Warn, given: Header | None = None, parent: Header | None = None):
        """`given` is the header of the HDU that a stage was given, before the stage edited it."""
        self.warn, self.given, self.parent = warn, given, parent
        self.change: ValuesChange | None = None
        """What the Image has turned out to do."""
        self._expected: tuple[int, ...] | None = None

    def stated_sizes(self, image: Image) -> tuple[int, ...] | None:
        if image.grid is None:
            return None
        return _stated_change(image, _sizes_in(Header(image.header or ())), None).sizes

    def header(self, image: Image, sizes: tuple[int, ...]) -> Header:
        """The last size is -1 if the image is still growing."""
        header = Header(image.header or ())
        old, grows = _sizes_in(header), sizes[-1:] == (-1,)
        if image.grid is not None:
            self.change = _stated_change(image, old, sizes)
            return made_true(header, self.change, self.warn, self.parent)
        if old == sizes and self.given is not None:  # the stage may have set NAXISn itself
            old = _sizes_in(self.given) or old
        own = set(header.cards).difference(self.given.cards if self.given else ())
        is_foreign = old and 2 * len(own) > len(header)  # another image's, and so not edits
        spared = frozenset(() if is_foreign else (card.keyword for card in own))
        if grows and old:
            is_like = len(old) == len(sizes) and old[:-1][:1] == sizes[:-1][:1]
            sizes = old if is_like else (*sizes[:-1], *(old[len(sizes) - 1 : len(sizes)] or [1]))
            header = self._self_sufficient(header, old)
        self.change = ValuesChange(spared=spared)
        if old and sizes != old:
            self.change = UnknownGrid(old_sizes=old, sizes=sizes, spared=spared)
        self._expected = sizes if old else None
        return made_true(header, self.change, self.warn, self.parent)

    def final_header(self, header: Header, sizes: tuple[int, ...]) -> Header:
        """For an image that has stopped growing. It must be as long as the provisional one."""
        if self.change is None or self._expected in (None, sizes):
            return header
        assert self._expected is not None
        self.change = UnknownGrid(old_sizes=self._expected, sizes=sizes, spared=self.change.spared)
        final = made_true(header, self.change, self.warn)
        for card in (Counter(header.cards) - Counter(final.cards)).elements():
            for _ in range(0 if card.keyword in final else len(card.to_bytes()) // CARD):
                final.append(Card("COMMENT", f"{card.keyword} was untrue of the new shape"))
        return final

    def _self_sufficient(self, header: Header, old: tuple[int, ...]) -> Header:
        """With its own copy of what it inherits, if some of that may have to go in the end."""
        if header.get("INHERIT") is not True:
            return header
        worst = UnknownGrid(old_sizes=old, sizes=(0,) * len(old))
        if made_true(header, worst, lambda code, message: None, self.parent)["INHERIT"] is False:
            header = with_inherited(header, self.parent)
            header["INHERIT"] = False
        return header
