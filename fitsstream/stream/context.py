"""What the parts of one running pipeline share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from fitsstream.core.errors import FitsWarning
from fitsstream.core.limits import Limits
from fitsstream.runtime.blocking import Runtime

if TYPE_CHECKING:
    from fitsstream.stream.custody import Custody

KEPT_WARNINGS = 1000  # an endless stream must not fill memory with them


# Each method that a dataclass makes is compiled at every start, so unused ones are left out.
@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Settings:
    """The options of `read`."""

    strict: bool = False
    limits: Limits = field(default_factory=Limits)
    check_cards: bool = True
    read_ahead: int = 2
    follow: bool = False
    idle: float | None = None
    resync: bool = False
    file_gap: float | None = None
    only_fits: bool = False
    """Whether text and pipes are taken for FITS, whatever they look like. `verify` asks that."""
    on_warning: Callable[[FitsWarning], object] | None = None
    on_progress: Callable[[int, int | None], object] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the bytes need no watching on their way to the Parser."""
        return not (self.resync or self.file_gap or self.on_progress)


@dataclass(slots=True, eq=False, repr=False)
class Context:
    """One for each run."""

    runtime: Runtime
    settings: Settings
    warnings: list[FitsWarning] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    """Those that the pipeline writes into."""
    files: list[str] = field(default_factory=list)
    """Those that the pipeline is to replace."""
    path: str | None = None
    """Of the file that has just begun, if it can be read again from there."""
    custody: Custody | None = None
    """If a source is live."""

    def warn(self, warning: FitsWarning) -> None:
        if self.settings.strict and warning.code != "cfitsio-differs":  # which is no fault here
            raise warning.as_error()
        self.tell(warning)

    def tell(self, warning: FitsWarning) -> None:
        """A warning of something that is no fault, even in strict mode."""
        if len(self.warnings) < KEPT_WARNINGS:
            self.warnings.append(warning)
        if self.settings.on_warning is not None:
            self.settings.on_warning(warning)
