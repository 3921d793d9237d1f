"""What a stage remembers of a file's earlier HDUs, so that those which belong together stay so.

A stream is read once, so a companion can follow only a science image that came before it. Where
one has not followed, a warning says so.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator

from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import integer, text
from fitsstream.keywords.changes import Axis, GridChange, UnknownGrid, ValuesChange
from fitsstream.keywords.grid.lookups import Lookup, lookups
from fitsstream.keywords.grid.wcs import SPECTRAL, axis_of_type
from fitsstream.keywords.roles import (
    COMPANIONS,
    Role,
    chip_of,
    image_role,
    pointed_at,
    table_role,
)
from fitsstream.keywords.rules import Warn
from fitsstream.keywords.selector import NAMELESS_TILES, hdu_label, hdu_name, held_kind

_REMEMBERED = 1024  # HDUs of each kind; a file may be endless


def _sizes(header: Header, root: str) -> tuple[int, ...]:
    sizes: list[int] = []
    while len(sizes) < 999 and (size := integer(header, f"{root}{len(sizes) + 1}")) is not None:
        sizes.append(size)
    return tuple(sizes)


def _planes(header: Header, count: int) -> tuple[int, int | None]:
    """The numbers of a cube's axes of channels and of polarizations."""
    if count < 3:
        return 1, None
    stokes, spectral = axis_of_type(header, "STOKES"), axis_of_type(header, *SPECTRAL)
    return min(spectral or (4 if stokes == 3 else 3), count), stokes


def _is_numbered(chip: tuple[str, ...]) -> bool:
    return any(word.isdigit() or len(word) == 1 for word in chip)


class Member:
    """One HDU, and what the stage made of it."""

    def __init__(self, head: HeaderEvent, pointers: dict[str, Role]) -> None:
        header, held = head.header, held_kind(head)
        self.name, self.version = hdu_name(head).upper(), integer(header, "EXTVER")
        self.label = hdu_label(head) or f"HDU {head.index}"
        self.is_image = (held or head.layout.kind) is Kind.IMAGE
        role_of = image_role if self.is_image else table_role
        self.role = role_of(header, self.name, pointers.get(self.name))
        self.axes = (_sizes(header, "ZNAXIS") if held else head.layout.axes) * self.is_image
        self.is_constant = self.is_image and not self.axes and "PIXVALUE" in header
        """HST writes an array of one value as that value and its sizes, with no data."""
        if self.is_constant:
            self.axes = _sizes(header, "NPIX")
        self.science = text(header, "SCIDATA").upper() if self.role in COMPANIONS else ""
        self.lookups = lookups(header) if self.axes else []
        self.spectral_axis, self.stokes_axis = _planes(header, len(self.axes))
        self.outcomes: list[ValuesChange | None] = []
        """For each image that took its place, the change; None for the HDU as it was."""
        self.as_picture = False
        """Whether its values were changed for want of a science image before it."""
        self.order = 0
        """How many earlier images of the file have its role."""

    @property
    def identity(self) -> tuple[str, int] | None:
        """What pairs it with an image of another file; None if only its order can."""
        is_nameless = self.name in ("", "PRIMARY", NAMELESS_TILES)
        return None if is_nameless else (self.name, 1 if self.version is None else self.version)

    @property
    def shape(self) -> tuple[int, ...]:
        """Its axes, less any last ones of one pixel."""
        return self.axes[: max((n for n, size in enumerate(self.axes, 1) if size > 1), default=1)]

    @property
    def sizes(self) -> str:
        return " x ".join(map(str, self.axes))

    def became(self, change: ValuesChange | None) -> None:
        if len(self.outcomes) < 2:  # to have several is all that matters
            self.outcomes.append(change)

    @property
    def change(self) -> ValuesChange | None:
        return self.outcomes[0] if len(self.outcomes) == 1 else None

    def axis(self, n: int | None, outcome: ValuesChange | None) -> Axis | None:
        """What an outcome made of an axis; None if that is not known."""
        size = self.axes[n - 1] if n and 1 <= n <= len(self.axes) else 1
        if n and isinstance(outcome, GridChange):
            return outcome.axis(n)
        if n and isinstance(outcome, UnknownGrid) and outcome.sizes[n - 1 : n] != (size,):
            return None
        return Axis(size, size)

    def shared_axes(self, science: Member) -> list[int | None] | None:
        """The science image's axis for each of its own, or None if their grids differ."""
        own, theirs = self.axes, science.axes
        if len(own) == 1 and len(theirs) > 2 and own[0] == theirs[science.spectral_axis - 1]:
            return [science.spectral_axis]  # such as the wavelengths of a cube
        if all(mine == other for mine, other in zip(own, theirs, strict=False)):
            return [n if n <= len(theirs) else None for n in range(1, len(own) + 1)]
        return None

    def grid_like(self, science: Member) -> tuple[Axis, ...] | None:
        """Its axes, changed as those of the science image were."""
        if not isinstance(change := science.change, GridChange):
            return None
        pairs = zip(self.shared_axes(science) or (), self.axes, strict=False)
        return tuple(change.axis(n) if n else Axis(size, size) for n, size in pairs)

    def moves(self, lookup: Lookup) -> set[tuple[tuple[float, float], ...]]:
        """The ways in which its outcomes need a lookup table to change."""
        numbers = (lookup.corrects, *lookup.axes)
        axes = ([self.axis(n, each) or Axis() for n in numbers] for each in self.outcomes)
        return {tuple((axis.first, axis.step) for axis in each) for each in axes}


class Kin:
    """The HDUs of the current file. `chosen` is whether the stage was told which to work on."""

    def __init__(self, chosen: bool) -> None:
        self.chosen = chosen
        self.primary: Header | None = None
        """For an extension, the header that it may inherit from."""
        self.first: Header | None = None
        self.science: deque[Member] = deque(maxlen=_REMEMBERED)
        self._early: deque[Member] = deque(maxlen=_REMEMBERED)  # companions before their image
        self._pointers: dict[str, Role] = {}
        self._counts = Counter[Role]()
        self._users: deque[tuple[Member, Lookup]] = deque(maxlen=_REMEMBERED)
        self._tables: dict[tuple[str, int], set[tuple[tuple[float, float], ...]]] = {}

    def meet(self, head: HeaderEvent) -> Member:
        self.primary = self.first if head.index else None
        if head.index == 0:
            self.first = head.header
            for each in (self.science, self._early, self._pointers, self._users, self._tables):
                each.clear()
            self._counts.clear()
        member = Member(head, self._pointers)
        if member.axes and all(member.axes):
            member.order = self._counts[member.role]
            self._counts[member.role] += 1
        if member.is_image and len(self._pointers) < _REMEMBERED:
            self._pointers |= pointed_at(head.header)
            if member.role is Role.SCIENCE:
                self._pointers.pop(member.name, None)
        return member

    def science_of(self, member: Member) -> Member | None:
        """The earlier image of a companion's chip."""
        if member.role not in COMPANIONS or not member.axes:
            return None
        chip, nearest = chip_of(member.name), None
        for each in self._of_its_grid(member):
            if each.name == member.science or (not member.science and chip_of(each.name) == chip):
                return each
            nearest = nearest or each
        is_another = nearest and _is_numbered(chip) and _is_numbered(chip_of(nearest.name))
        return None if is_another else nearest

    def twin_of(self, member: Member) -> Member | None:
        """An earlier image of the very same shape, unless their names are those of two chips."""
        like = (each for each in self._of_its_grid(member) if each.axes == member.axes)
        twin = next(like, None)
        stems = {each.name.rstrip("0123456789") for each in (member, twin or member)}
        return twin if len(stems) == 2 else None

    def _of_its_grid(self, member: Member) -> Iterator[Member]:
        for each in reversed(self.science):
            if member.version in (None, each.version or 1) and member.shared_axes(each):
                yield each

    def users_of(self, table: Member) -> list[tuple[Member, Lookup]]:
        """The earlier images that point at a lookup table."""
        key = table.name, table.version or 1
        return [(user, each) for user, each in self._users if (each.name, each.version) == key]

    def part(self, member: Member, warn: Warn) -> None:
        """The stage is done with an HDU. Say what has been left out of step with it."""
        for lookup in member.lookups:
            self._users.append((member, lookup))
            unmoved = ((1, 1),) * (1 + len(lookup.axes))
            made = self._tables.get((lookup.name, lookup.version))
            if made is not None and member.moves(lookup) - (made or {unmoved}):
                warn(
                    "stale-wcs",
                    f"{lookup.name}:{lookup.version} came first, and is for other pixels",
                )
        if member.role is Role.LOOKUP and len(self._tables) < _REMEMBERED:
            self._part_with_table(member, warn)
        elif member.role is Role.SCIENCE and member.axes and not member.is_constant:
            self.science.append(member)
            for early in [each for each in self._early if self._is_for(each, member)]:
                self._early.remove(early)
                self._compare(early, member, warn)
        elif member.role in COMPANIONS and member.axes:
            if science := self.science_of(member):
                self._compare(member, science, warn)
            else:
                self._early.append(member)
        elif member.role is Role.BEAMS and not self.science:
            self._early.append(member)

    def _part_with_table(self, table: Member, warn: Warn) -> None:
        moves = {move for user, lookup in self.users_of(table) for move in user.moves(lookup)}
        if len(moves) > 1:
            warn(
                "stale-wcs", f"{table.label} serves several grids, and is still for the old pixels"
            )
        self._tables[table.name, table.version or 1] = moves if len(moves) == 1 else set()

    def _is_for(self, early: Member, science: Member) -> bool:
        if early.role is Role.BEAMS:
            return len(science.axes) > 2
        is_same_chip = early.version in (None, science.version or 1)
        return is_same_chip and early.shared_axes(science) is not None

    def _compare(self, companion: Member, science: Member, warn: Warn) -> None:
        if not (len(companion.outcomes) == len(science.outcomes) == 1):
            return
        if companion.role is Role.BEAMS:
            later = (science.axis(n, science.change) for n in range(3, len(science.axes) + 1))
            differs = any(axis is None or axis.changes for axis in later)
        else:
            pairs = enumerate(companion.shared_axes(science) or (), 1)
            differs = not self.chosen and any(
                companion.axis(own, companion.change) != science.axis(n, science.change)
                for own, n in pairs
                if n
            )
        what = f"{companion.label}, the {companion.role.value} of {science.label},"
        if differs:
            warn("stale-companion", f"{what} is no longer on its pixels")
        elif companion.as_picture:
            warn("stale-companion", f"{what} came first, and was taken for a picture")
