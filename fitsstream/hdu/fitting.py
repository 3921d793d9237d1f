"""Whether an HDU is of the kind that a stage needs."""

from __future__ import annotations

from collections import deque

from fitsstream.core.errors import FitsWarning, MisfitError, StageError
from fitsstream.core.layout import Kind
from fitsstream.data.schema import TABLES, Schema, row_count
from fitsstream.hdu.input import HDUInput
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import Selection, is_tiled
from fitsstream.stream.blame import arose_earlier
from fitsstream.stream.event_stream import EventStream


class WrongKind(MisfitError):
    """The HDU is not even of the right kind, which is the least helpful thing to report."""


class WithoutSky(MisfitError):
    """The image has no celestial coordinates."""


def table_schema(hdu: AsyncHDU, kinds: tuple[Kind, ...] = TABLES) -> Schema:
    if hdu.kind not in kinds:
        hint = "; to-bintable makes one of it" * (hdu.kind is Kind.GROUPS)
        tiled = hdu._input.from_tiles
        raise WrongKind(f"it needs a table{', not compressed pixels' if tiled else hint}")
    if is_tiled(hdu._input.header):
        raise WrongKind("it needs a table that is not compressed")
    return Schema.of(hdu._input.header, hdu.layout)


def known_rows(hdu: AsyncHDU) -> int | None:
    """None after a stage such as `where`, which learns the number last."""
    return None if hdu._input.head.provisional else row_count(hdu.layout)


async def image_axes(hdu: AsyncHDU, at_least: int = 1) -> tuple[int, ...]:
    """The axes of an image that has pixels, NAXIS1 first."""
    if hdu.layout.kind is Kind.IMAGE:
        await hdu._input.settle()
    axes = hdu.layout.axes
    if hdu.layout.kind is not Kind.IMAGE or not axes or not all(axes):
        raise WrongKind("it needs an image")
    if len(axes) < at_least:
        raise MisfitError(f"the image has {len(axes)} axes, not {at_least}")
    return axes


class Misfits:
    """Keeps the most helpful reason why an HDU did not fit, in case none does."""

    def __init__(self, name: str, chosen: bool) -> None:
        self.fitted = False
        """Whether an HDU of the current file has."""
        self._name, self._chosen = name, chosen
        self._best: MisfitError | None = None
        self._ever_fitted = False
        self._passed: deque[FitsWarning] = deque(maxlen=100)

    def note(self, misfit: MisfitError, hdu: HDUInput, too_late: bool) -> None:
        if arose_earlier(misfit):
            raise misfit
        if self._chosen or too_late:
            advice = "" if self._chosen else "; hdu= chooses the HDUs"
            misfit.message = f"{self._name}: {misfit.message}{advice}"
            raise misfit
        if self._best is None or _helpfulness(misfit) > _helpfulness(self._best):
            self._best = misfit.locate(hdu=hdu.head.index)

    def end_file(self, events: EventStream) -> None:
        """A file that passes unchanged among others that do not gets a warning.

        If no file fits, that is an error at the end, for which a live source cannot wait.
        """
        is_live = events._context.custody is not None
        if not self.fitted:
            message = f"{self._name} fits no HDU of this file, which passes unchanged"
            if is_live and self._best is not None and not self._ever_fitted:
                message += f": {self._best.message}"
            self._passed.append(FitsWarning("no-fit", message, events._place.source))
        self._ever_fitted, self.fitted = self._ever_fitted or self.fitted, False
        while (self._ever_fitted or is_live) and self._passed:
            events._context.tell(self._passed.popleft())

    def require_a_fit(self, selection: Selection) -> None:
        if self.fitted or self._ever_fitted or (best := self._best) is None:
            return
        where = "" if isinstance(best, WrongKind) else f" in HDU {best.hdu},"
        reason = f"{where} {best.message} ({selection.inventory()})"
        error = StageError(f"{self._name} fits no HDU:{reason}")
        for note in getattr(best, "__notes__", ()):
            error.add_note(note)
        raise error


def _helpfulness(misfit: MisfitError) -> int:
    return 0 if isinstance(misfit, WrongKind) else 1 + ("did you mean" in misfit.message)
