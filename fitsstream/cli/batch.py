"""`fitsstream batch`."""

from __future__ import annotations

import sys
from collections import Counter
from dataclasses import asdict, replace

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.console import complain, exit_status, progress_bar, say
from fitsstream.cli.listing import print_json
from fitsstream.cli.options import (
    Reading,
    checking_options,
    json_option,
    name_option,
    watch_options,
)
from fitsstream.cli.suffixes import misleading_suffix
from fitsstream.core.errors import TransportError
from fitsstream.core.privacy import public
from fitsstream.interop.jobs import batching
from fitsstream.interop.jobs.naming import without_brackets
from fitsstream.runtime.system import usable_cores
from fitsstream.stream.stage import Stage


@click.command(cls=ChainCommand)
@click.argument("sources", metavar="FOLDER|'GLOB'|@LIST")
@click.argument("outdir")
@name_option
@click.option("--workers", type=click.IntRange(1), help="Local processes. Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
@click.option("--overwrite", is_flag=True, help="Make outputs again, instead of skipping them.")
@watch_options
@json_option
@checking_options
def batch(
    sources: str,
    outdir: str,
    name: str | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    watch: bool,
    idle: float | None,
    poll: float | None,
    as_json: bool,
    stages: Stage,
    reading: Reading,
) -> None:
    """Put many files through one chain of stages, into OUTDIR.

    Quote a GLOB; a LIST has one source a line. Outputs keep their names, unless --name is given.
    One that exists is skipped, so a run that was stopped can be started again. A file that fails
    does not stop the others.

    With --watch, a hidden record in OUTDIR says what is done, a name that is taken gets a number
    unless --overwrite is given, and a bad file is copied to OUTDIR/quarantine.

    \b
    Example:
      fitsstream batch --workers 8 'raw/*.fits' hard where 'ENERGY > 500' checksum
    """
    if not watch and (idle or poll):
        raise click.UsageError("--idle and --poll are for --watch")
    if watch and scheduler is not None:
        raise click.UsageError("--watch works on local processes, not with --scheduler")
    counts: Counter[str] = Counter()
    statuses = {0}
    with progress_bar("files", reading.quiet, in_bytes=False) as progress:

        def report(outcome: batching.Outcome, total: int | None = None) -> None:
            counts[outcome.status] += 1
            for warning in outcome.warnings:
                reading.warn(warning)
            advice = misleading_suffix(without_brackets(outcome.source), outcome.output, stages)
            if advice is not None and outcome.status == "done":
                reading.note(advice)
            if outcome.error is not None:
                complain(outcome.error)
                if not watch or isinstance(outcome.error, TransportError):
                    statuses.add(exit_status(outcome.error))
            if as_json:
                error = outcome.error and str(outcome.error)
                told = replace(
                    outcome, source=public(outcome.source), output=public(outcome.output)
                )
                print_json(asdict(replace(told, error=None)) | {"error": error})
                sys.stdout.flush()
            if progress is not None:
                progress(counts.total(), total)

        if watch:
            from fitsstream.interop.jobs.watching import Job, watch_batch

            watch_batch(
                sources,
                Job(outdir, stages, name, overwrite, reading.strict, reading.limits),
                workers=workers or usable_cores(),
                poll=poll,
                idle=idle,
                on_outcome=report,
                on_warning=reading.warn,
            )
        else:
            batching.batch(
                sources,
                outdir,
                stages,
                name=name,
                workers=workers,
                scheduler=scheduler,
                overwrite=overwrite,
                strict=reading.strict,
                limits=reading.limits,
                on_outcome=report,
            )
    if not reading.quiet:
        say(", ".join(f"{counts[status]} {status}" for status in ("done", "skipped", "failed")))
    raise click.exceptions.Exit(max(statuses))
