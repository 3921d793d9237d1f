"""`fitsstream pipe`."""

from __future__ import annotations

import sys
from contextlib import nullcontext, redirect_stdout

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.options import Reading, name_option, reading_options
from fitsstream.cli.suffixes import misleading_suffix
from fitsstream.pipeline.destinations import Destination
from fitsstream.pipeline.formats import TABLE_FORMATS
from fitsstream.stream.stage import Stage


@click.command(cls=ChainCommand)
@click.argument("src")
@click.argument("dst")
@click.option("--overwrite", is_flag=True, help="Replace DST if it exists. DST may be SRC.")
@name_option
@click.option(
    "--format",
    "table_format",
    type=click.Choice(TABLE_FORMATS),
    help="Export the table so, whatever DST's suffix. (After compute, --format is its own.)",
)
@click.option("--no-inert", is_flag=True, help="In CSV, leave text that looks like a formula.")
@click.option("--salvage", is_flag=True, help="SRC is a tape: save what can be of damaged files.")
@reading_options
def pipe(
    src: str,
    dst: str,
    overwrite: bool,
    name: str | None,
    table_format: str | None,
    no_inert: bool,
    salvage: bool,
    stages: Stage,
    reading: Reading,
) -> None:
    """Copy SRC to DST through a chain of stages.

    Each is a path, - for standard input or output, a tape image (.tap, .aws), or a URL: tcp://,
    tls://, unix://, http(s)://, s3:// and others. SRC may also be a folder, a quoted glob or @LIST;
    it may have CFITSIO's brackets, and be compressed by gzip or the like. A table may be .csv,
    .tsv, .ecsv, .parquet or .arrow.

    DST is compressed as a whole if it ends in .gz, .bz2, .xz, .zz or .Z; gets one table if it ends
    in .parquet, .arrow, .csv or .jsonl; and gets a file for each file if it is a folder. As in
    CFITSIO, !DST overwrites, and DST[compress] gets its images in tiles.

    \b
    Example:
      fitsstream pipe in.fits.gz - select SCI:2 set OBSERVER=Leavitt checksum
    """
    sink: object = dst
    named = Destination.of(dst, overwrite)
    ending = Stage(*named.steps)
    if name is not None:
        from fitsstream.pipeline.folder import Folder

        if table_format or no_inert:
            raise click.UsageError("with --name, the suffix in the template gives the format")
        sink, stages = Folder(str(named.sink), name=name), stages | ending
        if warning := misleading_suffix(src, name, stages):
            reading.note(warning)
    elif table_format or no_inert:
        from fitsstream.interop import TableSink

        if named.bracket:
            raise click.UsageError(f"{named.bracket} is for images in FITS, not for an export")
        sink = TableSink(named.sink, table_format, inert=not no_inert)
    elif warning := misleading_suffix(src, str(named.sink), stages | ending):
        reading.note(warning)
    # What a user's stage prints must not land among the data.
    noisy = named.is_stdout and not (sys.stdout.isatty() or all(x.is_ours for x in stages._steps))
    if salvage:
        from fitsstream.cli.tape import salvaging
    with (
        salvaging(src, reading) if salvage else reading.with_progress(src) as pipeline,
        redirect_stdout(sys.stderr) if noisy else nullcontext(),
    ):
        (pipeline | stages).run(sink, overwrite=named.overwrite)
