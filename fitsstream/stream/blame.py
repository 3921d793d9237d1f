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
    line = users_line(error)
    if isinstance(error, FitsError):
        absolve(error)
        if line:
            error.add_note(f"in the stage {stage}, {line}")
        return
    told = StageError(f"the stage {stage} raised {spelled(error)}", source=source, hdu=hdu)
    place = StageError(f"in the stage {stage}", source=source, hdu=hdu)
    if line:
        told.add_note(line)
    error.add_note(", ".join(filter(None, [str(place), line])))
    vars(error)[_MARK] = told


def as_stage_error(error: BaseException) -> StageError | None:
    """The exception of a user's stage in our words, for where no traceback is shown."""
    told: StageError | None = vars(error).get(_MARK)
    return told


def spelled(error: BaseException) -> str:
    return ": ".join(filter(None, [type(error).__name__, str(error)]))


def users_line(error: BaseException) -> str:
    """The last line that ran in the first file that is neither ours nor Python's."""
    import traceback

    ours, pythons = os.path.dirname(os.path.dirname(__file__)), os.path.dirname(os.__file__)
    waiters = [sys.modules[name].__path__[0] for name in ("anyio", "trio") if name in sys.modules]

    def is_users(path: str) -> bool:
        standard = path.startswith(pythons) and "-packages" not in path
        known = path.startswith((*(each + os.sep for each in (ours, *waiters)), "<frozen"))
        return not (standard or known)

    frames = [each for each in traceback.extract_tb(error.__traceback__) if is_users(each.filename)]
    if not frames:
        return ""
    last = [each for each in frames if each.filename == frames[0].filename][-1]
    return f"at {last.filename}, line {last.lineno}" + (f": {last.line}" if last.line else "")
