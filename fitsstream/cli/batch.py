"""`fitsstream batch`."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, replace

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.console import complain, exit_status, progress_bar, say
from fitsstream.cli.listing import print_json
from fitsstream.cli.options import Reading, checking_options, json_option, name_option
from fitsstream.cli.suffixes import misleading_suffix
from fitsstream.interop.jobs import batching
from fitsstream.stream.stage import Stage


@click.command(cls=ChainCommand)
@click.argument("sources", metavar="FOLDER|'GLOB'|@LIST")
@click.argument("outdir")
@name_option
@click.option("--workers", type=click.IntRange(1), help="Local processes. Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster of this scheduler.")
@click.option("--overwrite", is_flag=True, help="Make outputs again, instead of skipping them.")
@json_option
@checking_options
def batch(
    sources: str,
    outdir: str,
    name: str | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    as_json: bool,
    stages: Stage,
    reading: Reading,
) -> None:
    """Put many files through one chain of stages, into OUTDIR.

    Quote a GLOB; a LIST has one source a line. Outputs keep their names, unless --name is given.
    One that exists is skipped, so a run that was stopped can be started again. A file that fails
    does not stop the others.

    \b
    Example:
      fitsstream batch --workers 8 'raw/*.fits' hard where 'ENERGY > 500' checksum
    """
    counts: Counter[str] = Counter()
    with progress_bar("files", reading.quiet, in_bytes=False) as progress:

        def report(outcome: batching.Outcome, total: int) -> None:
            counts[outcome.status] += 1
            for warning in outcome.warnings:
                reading.warn(warning)
            advice = misleading_suffix(outcome.source, outcome.output, stages)
            if advice is not None and outcome.status == "done":
                reading.note(advice)
            if outcome.error is not None:
                complain(outcome.error)
            if as_json:
                error = outcome.error and str(outcome.error)
                print_json(asdict(replace(outcome, error=None)) | {"error": error})
            if progress is not None:
                progress(counts.total(), total)

        outcomes = batching.batch(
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
    raise click.exceptions.Exit(
        max(exit_status(each.error) if each.error else 0 for each in outcomes)
    )
