"""Saying where an exception in a user's stage came from. It keeps its own type."""

from __future__ import annotations

import os
import sys

from fitsstream.core.errors import FitsError, StageError

_MARK = "_fitsstream_blame"


def absolve(error: Exception) -> None:
    """The stages that this error passes through from here on did not cause it."""
    vars(error).setdefault(_MARK, None)


def arose_earlier(error: Exception) -> bool:
    return _MARK in vars(error)


def blame(error: Exception, stage: str, source: str | None, hdu: int | None) -> None:
    """Note the stage, the place in the stream and the user's line, unless it arose earlier."""
    if arose_earlier(error):
        return
    line, code = users_line(error)
    if isinstance(error, FitsError):
        if not line and stage in error.message:  # it is ours, and says enough
            return
        # Not of the error's own class, which may be the user's and not pickle.
        kind = next(each for each in type(error).__mro__ if each.__module__ == FitsError.__module__)
        told = kind(error.message, source=error.source, hdu=error.hdu, offset=error.offset)
        told.message += f" (in the stage {stage}{line})"
        told.__notes__ = [*getattr(error, "__notes__", ())]
    else:
        told = StageError(
            f"the stage {stage} raised {spelled(error)}{line}", source=source, hdu=hdu
        )
    if code:
        told.add_note(f"  {code}")
    place = StageError(f"in the stage {stage}{line}", source=source, hdu=hdu)
    error.add_note(f"{place}: {code}" if code else str(place))
    vars(error)[_MARK] = told


def in_one_line(error: BaseException) -> FitsError | None:
    """An error of ours, or of a user's stage, for where no traceback is shown; else None."""
    told: FitsError | None = vars(error).get(_MARK)
    return told or (error if isinstance(error, FitsError) else None)


def spelled(error: BaseException) -> str:
    return ": ".join(filter(None, [type(error).__name__, str(error)]))


def users_line(error: BaseException) -> tuple[str, str]:
    """The last line that ran in the first file that is neither ours nor Python's, and its code."""
    import traceback

    ours, pythons = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(os.__file__)
    waiters = [sys.modules[name].__path__[0] for name in ("anyio", "trio") if name in sys.modules]

    def is_users(path: str) -> bool:
        standard = path.startswith(pythons) and "-packages" not in path
        known = path.startswith((*(each + os.sep for each in (ours, *waiters)), "<frozen"))
        return not (standard or known)

    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users(each.filename)]
    if not frames:
        return "", ""
    last = [each for each in frames if each.filename == frames[0].filename][-1]
    return f", at {last.filename}, line {last.lineno}", last.line or ""
