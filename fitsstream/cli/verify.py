"""`fitsstream verify`."""

from __future__ import annotations

import sys
from collections import Counter
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial

import click

from fitsstream.cli.console import printable
from fitsstream.cli.listing import print_json
from fitsstream.cli.options import (
    Reading,
    for_each,
    json_option,
    label_of,
    reading_options,
    sources_argument,
)
from fitsstream.core.errors import FitsWarning, FormatError
from fitsstream.core.events import FileStart, HeaderEvent
from fitsstream.data.sumcheck import has_sums
from fitsstream.pipeline.formats import is_tape
from fitsstream.stream.spool import Spool
from fitsstream.verify.codes import CODES, Severity
from fitsstream.verify.findings import Fault, Finding
from fitsstream.verify.verifier import Verifier

_NOUNS = {Severity.ERROR: "error", Severity.CHECKSUM: "wrong checksum", Severity.WARNING: "warning"}


@click.command()
@sources_argument
@click.option(
    "--checksums-only", is_flag=True, help="Check CHECKSUM and DATASUM, and nothing else."
)
@json_option
@reading_options
def verify(sources: tuple[str, ...], checksums_only: bool, as_json: bool, reading: Reading) -> None:
    """Check files against the FITS standard, in one pass.

    Each finding has its place, severity, section of the standard and code. The exit status is 1
    if there is an error or a wrong checksum; with --strict, if there is a warning too.

    \b
    Example:
      fitsstream verify events.fits.gz
    """
    failed = False

    def report(source: str) -> None:
        nonlocal failed
        check = _Check(reading, checksums_only, as_json)
        check.run(source)
        failed |= check.failed
        if not as_json:
            print(printable(f"{check.name or source}: {check.verdict()}"), flush=True)

    raise click.exceptions.Exit(for_each(sources, report) or int(failed))


class _Check:
    """Prints the findings of one source, and counts them."""

    def __init__(self, reading: Reading, checksums_only: bool, as_json: bool) -> None:
        self.name: str | None = None
        self._reading = reading
        self._checksums_only = checksums_only
        self._as_json = as_json
        self._counts: Counter[Severity] = Counter()
        self._files = self._hdus = self._summed = 0

    def run(self, source: str) -> None:
        # Strictness is for the verdict: it must not stop the reading at the first warning.
        reading = replace(self._reading, strict=False, warn=self._warn)
        # A chunk is summed in less time than a thread takes to hand it over.
        ahead = {"read_ahead": 0} if self._checksums_only and not reading.is_live(source) else {}
        spool = partial(Spool, reading.limits.spool)
        with closing(Verifier(reading.limits, spool, self._checksums_only)) as verifier:
            try:
                pipeline = reading.read(source, check_cards=False, **ahead)
                pipeline._settings = replace(pipeline._settings, only_fits=True)
                with pipeline.events() as events:
                    for event in events:
                        if type(event) is FileStart:
                            self._files += 1
                        elif type(event) is HeaderEvent:
                            self._hdus += 1
                            self._summed += has_sums(event.header)
                        self._show(verifier.feed(event))
            except FormatError as error:
                self.name = error.locate(source=source).source
                self._show(verifier.interrupted(error))
            # A transport's name for a source has no password in it.
            self.name = verifier.name or self.name
        if is_tape(source):  # its files have names of their own, but the verdict is for them all
            self.name = label_of(source)

    @property
    def failed(self) -> bool:
        return any(self._reading.strict or each is not Severity.WARNING for each in self._counts)

    def verdict(self) -> str:
        counts = [_counted(n, noun) for each, noun in _NOUNS.items() if (n := self._counts[each])]
        seen = f"{_counted(self._hdus, 'HDU')}, {self._summed} with checksums"
        seen = f"{self._files} files, {seen}" if self._files > 1 else seen
        return f"{', '.join(['FAILED' if self.failed else 'ok', *counts])} ({seen})"

    def _warn(self, warning: FitsWarning) -> None:
        if warning.code == "resync":  # what was passed over cannot be called good
            self._show([Fault("unreadable", warning.message).finding(warning.source, warning.hdu)])
        elif self._checksums_only or warning.code not in CODES:  # or a finding will say it
            self._counts[Severity.WARNING] += 1
            self._reading.warn(warning)

    def _show(self, findings: list[Finding]) -> None:
        for finding in findings:
            self._counts[finding.severity] += 1
            if self._reading.quiet and finding.severity is Severity.WARNING:
                continue
            if self._as_json:
                record = asdict(finding)
                print_json({"file": record.pop("source"), **record})
            else:
                print(printable(str(finding)))
        if findings:
            sys.stdout.flush()


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
