"""The options of `send`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from fitsstream.core.errors import FitsWarning, UsageError
from fitsstream.core.limits import Limits
from fitsstream.service.receipts import Receipt, log
from fitsstream.stream.stage import Stage


def _log(warning: FitsWarning) -> None:
    log.warning("%s", warning)


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    to: str
    parallel: int = 4
    rate: int | None = None
    token: str | None = None
    file_gap: float | None = None
    then: Stage | None = None
    strict: bool = False
    limits: Limits | None = None
    remove_sent: bool = False
    watch: bool = False
    idle: float | None = None
    poll: float | None = None
    on_receipt: Callable[[Receipt], object] | None = None
    on_warning: Callable[[FitsWarning], object] = _log

    def __post_init__(self) -> None:
        if any(
            each is not None and each <= 0 for each in (self.parallel, self.rate, self.file_gap)
        ):
            raise UsageError("parallel, rate and file_gap must be above 0")
        if any(each is not None and each <= 0 for each in (self.idle, self.poll)):
            raise UsageError("idle and poll are seconds, above 0")
        if not self.watch and (self.idle or self.poll):
            raise UsageError("--idle and --poll are for --watch")
        if self.strict and self.then is None:
            raise UsageError("--strict is for --then; without stages, only the receiver checks")
