"""What can go wrong, and where.

An error is raised with what its author knows, and gains its source, HDU and byte offset from the
layers it passes through on the way out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from fitsstream.core.privacy import scrubbed


def _placed(message: str, source: str | None, hdu: int | None, offset: int | None) -> str:
    parts = [source] if source else []
    if hdu is not None:
        parts.append(f"HDU {hdu}")
    if offset is not None:
        parts.append(f"byte {offset}")
    return scrubbed(f"{', '.join(parts)}: {message}" if parts else message)


class FitsError(Exception):
    """The root of fitsstream's errors. `source`, `hdu` and `offset` are None where unknown."""

    def __init__(
        self,
        message: str,
        *,
        source: str | None = None,
        hdu: int | None = None,
        offset: int | None = None,
    ) -> None:
        self.message = scrubbed(message)
        super().__init__(self.message)
        self.source = source and scrubbed(source)
        self.hdu = hdu
        self.offset = offset

    def locate(
        self, *, source: str | None = None, hdu: int | None = None, offset: int | None = None
    ) -> Self:
        """Fill in the parts of the place that are still unknown."""
        if self.source is None:
            self.source = source and scrubbed(source)
        if self.hdu is None:
            self.hdu = hdu
        if self.offset is None:
            self.offset = offset
        return self

    def __str__(self) -> str:
        return _placed(self.message, self.source, self.hdu, self.offset)


class FormatError(FitsError):
    """The bytes are not what FITS, or the wrapper around it, requires."""


class TruncatedError(FormatError):
    """The input ended before something that it had promised."""


class LimitError(FitsError):
    """The input needs more than one of the `Limits` allows."""


class StageError(FitsError):
    """A stage does not fit its input, or its events do not make a FITS file."""


class TransportError(FitsError):
    """Bytes could not be read or written."""


class CardError(FormatError, ValueError):
    """A keyword, value or comment cannot be put in a card."""


class UsageError(StageError, ValueError):
    """An argument is wrong whatever the input. The command line exits with status 2."""


class MisfitError(StageError):
    """A stage is not for this HDU, though it may be for another."""


@dataclass(frozen=True, slots=True)
class FitsWarning:
    """A fault that was read past. `code` is stable; docs/warnings.md lists them all."""

    code: str
    message: str
    source: str | None = None
    hdu: int | None = None
    offset: int | None = None

    def __post_init__(self) -> None:
        if "://" in f"{self.source}{self.message}":
            object.__setattr__(self, "message", scrubbed(self.message))
            object.__setattr__(self, "source", self.source and scrubbed(self.source))

    def as_error(self) -> FormatError:
        """The error that this is in strict mode."""
        text = f"{self.message} [{self.code}]"
        return FormatError(text, source=self.source, hdu=self.hdu, offset=self.offset)

    def __str__(self) -> str:
        return _placed(f"{self.message} [{self.code}]", self.source, self.hdu, self.offset)


class Locating:
    """A context that gives this place to a FitsError that has none."""

    def __init__(self, source: str | None, hdu: int) -> None:
        self._source, self._hdu = source, hdu

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, FitsError) and error.source is None:
            error.locate(source=self._source, hdu=self._hdu)


@contextmanager
def os_errors(action: str, name: str) -> Iterator[None]:
    """Turn an OSError into a TransportError that reads "NAME: cannot ACTION: reason"."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error) or type(error).__name__
        raise TransportError(f"cannot {action}: {reason}", source=name) from error


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import into one line with the install command."""
    try:
        yield
    except ImportError as error:
        package = (error.name or "a package").partition(".")[0]
        raise UsageError(f"{purpose} needs {package}: pip install 'fitsstream[{extra}]'") from error
