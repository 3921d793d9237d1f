"""The other images of `pixels`: opening them, pairing their HDUs, and reading them in step.

Each source is read once for a run, and only as far as it is needed, until the first file ends.
Its images are kept as frames, which serve again for each later plane and file.
"""

from __future__ import annotations

import math
import os
import re
import stat
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from weakref import finalize

import numpy as np

from fitsstream.core.errors import Locating, StageError, UsageError
from fitsstream.core.events import FileStart
from fitsstream.core.layout import Kind
from fitsstream.data.scaling import Array
from fitsstream.hdu.frames import Intake
from fitsstream.hdu.given import GivenHDU
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.kin import Kin, Member
from fitsstream.hdu.walk import Walk, unpacked
from fitsstream.keywords.roles import Role
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.stream.context import Context
from fitsstream.stream.owner import Owner
from fitsstream.stream.spool import Spool
from fitsstream.stream.stage import Fleeting
from fitsstream.transports.endpoints import location, scheme_of
from fitsstream.transports.files import file_type


class Sources(Fleeting):
    """The sources of the images, by their names in capitals."""

    def __init__(self, given: Mapping[str, object]) -> None:
        if not isinstance(given, Mapping):
            raise UsageError("pixels: image is a mapping of names to sources, as {'BIAS': path}")
        self.given: dict[str, object] = {}
        for name, source in given.items():
            if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)):
                raise UsageError(f"pixels: an image's name is a word such as BIAS, not {name!r}")
            if name.upper() in ("X", *self.given):
                raise UsageError(f"pixels: the name {name.upper()} is taken by another image")
            if isinstance(source, np.ndarray):
                raise UsageError(f"pixels: {name} is an array; give fs.build(fs.Image(array))")
            self.given[name.upper()] = source

    def pipeline(self, name: str) -> Pipeline:
        source = self.given[name]
        return source if isinstance(source, Pipeline) else read(source)

    @property
    def needs_loop(self) -> bool:
        return any(self.pipeline(name)._needs_loop for name in self.given)

    def lasting(self) -> Sources:
        import tempfile

        copy = Sources(self.given)
        for name in (name for name, source in self.given.items() if not _lasts(source)):
            descriptor, path = tempfile.mkstemp(prefix="fitsstream-", suffix=".fits")
            finalize(copy, _remove, path, os.getpid())
            with open(descriptor, "wb") as file:
                self.pipeline(name).run(file)
            copy.given[name] = path
        return copy


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner and os.path.exists(path):
        os.unlink(path)


def _lasts(source: object) -> bool:
    if isinstance(source, bytes) or (path := location(source)) is None:
        return isinstance(source, bytes)
    if path == "-" or path.startswith("/dev/") or scheme_of(path) in ("tcp", "tls", "unix"):
        return path.startswith("/dev/shm/")
    return file_type(path) in (None, stat.S_IFREG, stat.S_IFDIR)


@dataclass(eq=False)
class Other:
    """One image of a source."""

    member: Member
    intake: Intake
    source: str | None
    index: int
    is_picked: bool

    async def pixels(self, first: int, count: int) -> Array:
        """A run of them, which goes round again for each plane of a cube."""
        frame, total = self.intake.frame, math.prod(self.member.axes)
        first %= total
        with Locating(self.source, self.index):
            await self.intake.reach(min(total, first + count))
            stored = frame.stored(first, min(count, total - first))
            if rest := count - len(stored):
                again = np.resize(frame.stored(0, min(rest, total)), rest)
                stored = np.concatenate([stored, again], dtype=stored.dtype)
            return frame.scaling.physical(stored)


class Source(Owner):
    """One that is open."""

    def __init__(self, name: str, pipeline: Pipeline, context: Context) -> None:
        super().__init__(context.runtime)
        self.images: list[Other] = []
        self.used: set[Other] = set()
        """Those that the current file has paired."""
        self._name, self._kin, self._files = name, Kin(False), 0
        self._title: str | None = None
        self._picks = False
        outer = context.settings
        settings = replace(
            pipeline._settings,
            strict=outer.strict or pipeline._settings.strict,
            limits=outer.limits,
            on_warning=context.tell,
        )
        self._spool = self.enter(Spool(outer.limits.spool))
        running = self.own(pipeline._start(Context(context.runtime, settings)))
        self._walk = self.own(Walk(running.events))

    async def _more(self) -> bool:
        """Go on to its next image, if it has one."""
        if self.images:
            with Locating(self.images[-1].source, self.images[-1].index):
                await self.images[-1].intake.reach()
        async for item in self._walk:
            if isinstance(item, FileStart):
                self._title, self._files = self._title or item.name, self._files + 1
            if self._files > 1:
                message = f"pixels: the image {self._name} is more than one file; stack them first"
                raise StageError(message, source=self._title)
            if not isinstance(item, HDUInput):
                continue
            with item.located():
                if item.layout.kind is Kind.IMAGE:
                    await item.settle()
                member = self._kin.meet(item.head)
                self._picks |= item.head._picked is not None
                has_pixels = member.axes and all(member.axes) and not member.is_constant
                if has_pixels and (member.role is not Role.LOOKUP or item.head._picked):
                    intake = Intake(await unpacked(item), self._spool)
                    place = item.source, item.head.index, bool(item.head._picked)
                    self.images.append(Other(member, intake, *place))
                    return True
        return False

    async def finish(self) -> None:
        """To its end, where a cut or a wrong sum may come to light."""
        while await self._more():
            pass

    async def _first(self, test: Callable[[Other], bool]) -> Other | None:
        seen = 0
        while seen < len(self.images) or await self._more():
            if test(self.images[seen]):
                return self.images[seen]
            seen += 1
        return None

    async def _partner(self, member: Member, is_chosen: bool) -> Other | None:
        if not self.images:
            await self._more()
        if self._picks:
            return await self._first(lambda other: other.is_picked)
        found = member.identity and await self._first(
            lambda other: other.member.identity == member.identity and other not in self.used
        )
        if not found and member.identity in {each.member.identity for each in self.used} - {None}:
            return None  # an earlier image has taken it by order, so the order is not to be trusted
        found = found or await self._first(
            lambda other: (other.member.role, other.member.order) == (Role.SCIENCE, member.order)
        )
        if found:
            return found
        science = [each for each in self.images if each.member.role is Role.SCIENCE]
        if is_chosen and not self.used and len(science or self.images) == 1:
            return (science or self.images)[0]
        return None if science else next(iter(self.images[member.order :]), None)

    async def partner(self, hdu: GivenHDU) -> Other:
        member, other = hdu._member, await self._partner(hdu._member, hdu._kin.chosen)
        ours, theirs = f"{member.label} of {hdu._input.source}", f"{self._name}, {self._title},"
        if other is not None and not _covers(other.member.axes, member.axes):
            raise StageError(
                f"pixels: {ours} is {member.sizes}, and {other.member.label} of {theirs} is "
                f"{other.member.sizes}"
            )
        if other is None or (
            other in self.used and not self._picks and member.role is Role.SCIENCE
        ):
            labels = ", ".join(each.member.label for each in self.images[:12]) or "none"
            raise StageError(
                f"pixels: {theirs} has no image left to go with {ours} (it has {labels}); "
                "--hdu chooses the HDUs to change, and SRC[HDU] one image for them all"
            )
        if member.role is Role.SCIENCE:
            self.used.add(other)
        return other


def _covers(small: tuple[int, ...], large: tuple[int, ...]) -> bool:
    """Whether it has the same shape, or that of the planes. Last axes of one pixel do not count."""
    small, large = ((*axes, 1) for axes in (small, large))
    while len(small) > 2 and small[-1] == 1:
        small = small[:-1]
    return small == large[: len(small)]
