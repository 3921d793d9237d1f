"""`fitsstream pipe`."""

from __future__ import annotations

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.options import Reading, reading_options
from fitsstream.pipeline.stage import Stage


@click.command(cls=ChainCommand)
@click.argument("src")
@click.argument("dst")
@click.option("--overwrite", is_flag=True, help="Replace DST if it exists. DST may be SRC.")
@reading_options
def pipe(src: str, dst: str, overwrite: bool, stages: Stage, reading: Reading) -> None:
    """Copy SRC to DST through a chain of stages.

    Each is a path, - for standard input or output, or a tcp://, tls://, unix:// or http(s):// URL;
    tcp://:9000#listen waits for one peer. A packed SRC is recognised by its bytes, and DST is
    packed if it ends in .gz, .bz2, .xz, .zz or .Z.

    \b
    Example:
      fitsstream pipe in.fits.gz - select SCI:2 set OBSERVER=Leavitt checksum
    """
    with reading.with_progress(src) as pipeline:
        (pipeline | stages).run(dst, overwrite=overwrite)
