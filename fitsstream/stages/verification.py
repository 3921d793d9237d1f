"""Checking a stream against the standard as it passes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import closing
from functools import partial

from fitsstream.core.arguments import checked
from fitsstream.core.errors import FitsWarning, FormatError, UsageError
from fitsstream.core.events import FileEnd, HDUEnd, HeaderEvent, SpecialRecords
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.spool import Spool
from fitsstream.stream.stage import Stage, builtin, stage
from fitsstream.verify import Finding, Severity
from fitsstream.verify.findings import as_warning
from fitsstream.verify.verifier import Verifier


@checked
def verify(
    *,
    checksums_only: bool = False,
    report_only: bool = False,
    on_finding: Callable[[Finding], object] | None = None,
) -> Stage:
    """Check the stream against the FITS standard, and pass it on unchanged.

    Each finding is reported as a warning, unless the reader has warned of it. A file with an error
    or a wrong checksum then fails at its end, so that it is not delivered.

    Args:
        checksums_only: Check CHECKSUM and DATASUM, and nothing else.
        report_only: Let the file through, whatever is found.
        on_finding: Called with each Finding, in place of the warning.

    Example:
        fitsstream pipe in.fits out.fits verify
    """
    if inspect.iscoroutinefunction(on_finding):
        raise UsageError("verify: on_finding must be a plain function, not an async one")
    return _verify(checksums_only, report_only, on_finding)


@builtin
@stage
async def _verify(
    events: EventStream,
    checksums_only: bool,
    report_only: bool,
    on_finding: Callable[[Finding], object] | None,
) -> Events:
    def warn(finding: Finding) -> None:
        if not any(_tells(warning, finding) for warning in told):
            events.warn(finding.code, as_warning(finding))

    told: tuple[FitsWarning, ...] = ()  # by the reader, of the current HDU
    report = on_finding or warn
    first: Finding | None = None  # of those that fail the file
    failures = 0
    spool = partial(Spool, events.limits.spool)
    with closing(Verifier(events.limits, spool, checksums_only)) as verifier:
        while True:
            try:
                event = await anext(events, None)
            except FormatError as error:
                *earlier, last = verifier.interrupted(error)
                for finding in [*earlier, last] if on_finding else earlier:
                    report(finding)
                raise
            if event is None:
                return
            if isinstance(event, (HeaderEvent, SpecialRecords)):
                told = event.warnings
            elif isinstance(event, HDUEnd):
                told += event.warnings
            for finding in verifier.feed(event):
                report(finding)
                if finding.severity is not Severity.WARNING:
                    first, failures = first or finding, failures + 1
            if type(event) is FileEnd and first is not None and not report_only:
                raise _refusal(first, failures)
            yield event


def _tells(warning: FitsWarning, finding: Finding) -> bool:
    """The reader gives one warning for all the cards with a quirk, and lists the first few."""
    what, _, subject = finding.message.partition(": ")
    said, _, subjects = warning.message.partition(": ")
    return what == said and any(f", {subject}{end}" in f", {subjects}," for end in (",", " and "))


def _refusal(first: Finding, failures: int) -> FormatError:
    more = f", and {failures - 1} more" if failures > 1 else ""
    message = f"the file fails verification: {first.message} [{first.code}]{more}"
    return FormatError(message, source=first.source or "the stream", hdu=first.hdu)
