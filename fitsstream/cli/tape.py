"""`fitsstream tape`."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.console import complain, progress_bar
from fitsstream.cli.listing import Table, print_json
from fitsstream.cli.options import (
    Reading,
    checking_options,
    each_file,
    json_option,
    label_of,
    sources_argument,
)
from fitsstream.core.errors import FitsError, FitsWarning
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.pipeline.file_lists import files_of
from fitsstream.pipeline.formats import is_tape
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.stream.stage import Stage
from fitsstream.tape.media.base import Reel
from fitsstream.tape.sink import TapeSink
from fitsstream.tape.source import DAMAGE, catalogue, read_tape, rescuing
from fitsstream.tape.survey import Survey

_TITLES = ("FILE", "VOLUME", "LABEL", "BLOCKS", "FACTOR", "BYTES", "HDUS", "FEET", "CONTENT")
_LIVE_WIDTHS = (4, 6, 17, 6, 6, 10, 4, 6, 0)

_images_argument = click.argument(
    "images", metavar="IMAGE...", nargs=-1, required=True, callback=each_file
)
_density_option = click.option(
    "--density",
    type=click.Choice([800, 1600, 6250]),
    default=6250,
    show_default=True,
    help="Bytes in an inch of tape.",
)


@click.group()
def tape() -> None:
    """List, extract and write tapes; read AIPS tables.

    An IMAGE is a SIMH .tap or AWSTAPE .aws image, perhaps packed; - for a pipe; or a drive such
    as /dev/nst0. Several are the volumes of one tape, in their order.

    \b
    Example:
      fitsstream tape extract --files 1-3,7 night.tap rescued
    """


def _options(reading: Reading) -> dict[str, Any]:
    """The options of `read`. Damage is always shown, however quiet the run and however much."""

    def warn(warning: FitsWarning) -> None:
        if warning.code in DAMAGE:
            complain(str(warning))
        else:
            reading.warn(warning)

    return {"strict": reading.strict, "limits": reading.limits, "on_warning": warn}


@contextmanager
def salvaging(source: str, reading: Reading) -> Iterator[Pipeline]:
    """The SRC of `pipe --salvage`, which is an IMAGE as that of `extract` is."""
    if is_extended_name(source):
        raise click.UsageError("with --salvage, SRC takes no brackets; use stages such as select")
    if reading.live:
        raise click.UsageError("--salvage is for tapes, and takes no option for live streams")
    images: Sequence[str] = files_of(source) or [source]
    _refuse_fits(images[0], "--resync passes over the damage in such a file.")
    with (
        progress_bar(label_of(source), reading.quiet) as progress,
        rescuing(images, on_progress=progress, **_options(reading)) as pipeline,
    ):
        yield pipeline


@tape.command("list")
@_images_argument
@_density_option
@json_option
@checking_options
def list_(images: tuple[str, ...], density: int, as_json: bool, reading: Reading) -> None:
    """List the files of a tape, one line each.

    FEET is the tape that a file takes, with its gaps, marks and labels. An image does not record
    its density.

    \b
    Example:
      zcat night.tap.gz | fitsstream tape list --density 1600 -
    """
    live = any(map(reading.is_live, images))
    table = Table(_TITLES, "><<>>>>><", live, _LIVE_WIDTHS if live else ())
    totals = {"files": 0, "blocks": 0, "feet": 0.0}

    def show(found: Survey) -> None:
        entry = _entry(found)
        totals["files"] += 1
        totals["blocks"] += found.file.blocks
        totals["feet"] += found.file.inches / 12
        if as_json:
            print_json(entry)
        else:
            table.add(_row(entry, found.about))
        if live:
            sys.stdout.flush()

    try:
        catalogue(images, Reel(density=density), show, **_options(reading))
    finally:
        table.flush()
    if not as_json:
        print(
            "{files} files, {blocks} blocks, {feet:.1f} feet".format(**totals), f"at {density} bpi"
        )


def _entry(found: Survey) -> dict[str, Any]:
    file = found.file
    return {
        "file": file.number,
        "volumes": file.volumes,
        "label": file.label and file.label.name,
        "blocks": file.blocks,
        "block_size": found.stored_block_size,
        "factor": found.factor,
        "bytes": found.size,
        "hdus": found.hdus,
        "feet": round(file.inches / 12, 2),
        "kind": found.kind,
        "damage": [fault.code for fault in found.faults],
    }


def _row(entry: dict[str, Any], about: str) -> list[str]:
    content = {"fits": "FITS", "short": "too short", "other": f"not FITS: {about}"}[entry["kind"]]
    if entry["kind"] == "fits" and entry["block_size"] and not entry["factor"]:
        content += f" in blocks of {entry['block_size']} bytes"
    return [
        str(entry["file"]),
        ",".join(entry["volumes"]) or "-",
        entry["label"] or "-",
        str(entry["blocks"]),
        str(entry["factor"] or "-"),
        str(entry["bytes"]),
        str(entry["hdus"] or "-"),
        f"{entry['feet']:.1f}",
        content + (", DAMAGED" if entry["damage"] else ""),
    ]


@tape.command()
@_images_argument
@click.argument("folder", metavar="DIR")
@click.option("--files", metavar="LIST", help="Only these, counted from 1, as in 1-3,7.")
@click.option("--salvage", is_flag=True, help="Save what can be saved of damaged files.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist in DIR.")
@checking_options
def extract(
    images: tuple[str, ...],
    folder: str,
    files: str | None,
    salvage: bool,
    overwrite: bool,
    reading: Reading,
) -> None:
    """Write each FITS file of a tape into DIR.

    A file is named from its label, or else its number. A damaged one is reported and left out,
    or with --salvage has zeros for what was lost; either way the exit status is 1.

    \b
    Example:
      fitsstream tape extract --salvage reel1.tap reel2.tap rescued
    """
    if folder in ("", "-"):
        raise click.BadParameter("expected a folder; `fitsstream pipe IMAGE -` writes to a pipe")
    with progress_bar(images[0], reading.quiet) as progress:
        options = _options(reading) | {"on_progress": progress}
        pipeline = read_tape(*images, files=files, salvage=salvage, **options)
        pipeline.run(os.path.join(folder, ""), overwrite=overwrite)


@tape.command()
@click.argument("image")
@sources_argument
@click.option(
    "--blocking-factor",
    type=click.IntRange(1, 10),
    default=10,
    show_default=True,
    help="Records of 2880 bytes in a block.",
)
@click.option("--label", metavar="VOL", help="Write ANSI labels, with this name for the volume.")
@click.option("--append", is_flag=True, help="Write after the files that are on the tape.")
@click.option("--overwrite", is_flag=True, help="Replace IMAGE if it exists.")
@click.option("--feet", type=float, help="The length of a reel. Without it an image has no end.")
@_density_option
@click.option(
    "--next", "further", metavar="IMAGE", multiple=True, help="A further volume; may be repeated."
)
@click.option("--block-size", type=int, help="Fill every block to so many bytes, as cartridges do.")
@click.option(
    "--container",
    type=click.Choice(["tap", "aws"]),
    default="tap",
    help="For an IMAGE whose name does not say. The default is tap.",
)
@checking_options
def write(
    image: str,
    sources: tuple[str, ...],
    overwrite: bool,
    feet: float | None,
    density: int,
    further: tuple[str, ...],
    reading: Reading,
    **how: Any,
) -> None:
    """Write FITS files to a tape, unlabelled unless --label is given.

    A SRC may be a tape itself, so this also reblocks. If all are, they are read as volumes.

    \b
    Example:
      fitsstream tape write --label NGC001 --feet 2400 --next b.tap a.tap *.fits
    """
    # The tape comes first here, so a slip would put one of the sources in its place.
    for each in (image, *further):
        _refuse_fits(each, "IMAGE comes before SRC.")
    reel = None if feet is None else Reel(feet=feet, density=density)
    sink = TapeSink(image, *further, reel=reel, **how)
    with progress_bar(image, reading.quiet) as progress:
        reader = read_tape if all(map(is_tape, sources)) else read
        reader(*sources, on_progress=progress, **_options(reading)).run(sink, overwrite=overwrite)


def _refuse_fits(image: str, advice: str) -> None:
    if os.path.isfile(image) and not is_tape(image):
        with suppress(FitsError), read(image, check_cards=False).events() as events:
            next(events)
            raise click.UsageError(f"{image} is a FITS file, not a tape. {advice}")


@tape.command(cls=ChainCommand)
@click.argument("src")
@click.argument("dst")
@click.option(
    "--floats",
    type=click.Choice(["ieee", "vax"]),
    default="ieee",
    show_default=True,
    help="The writing machine's form of them.",
)
@click.option(
    "--byte-order",
    type=click.Choice(["big", "little"]),
    help="The writing machine's. The default is little for a VAX, and otherwise big.",
)
@click.option("--keep-deselected", is_flag=True, help="Keep every row, with a column SELECTED.")
@click.option("--name", default="AIPS TABLE", show_default=True, help="The table's EXTNAME.")
@click.option("--overwrite", is_flag=True, help="Replace DST if it exists.")
@checking_options
def aips(src: str, dst: str, overwrite: bool, stages: Stage, reading: Reading, **how: Any) -> None:
    """Convert an AIPS table file to a FITS binary table.

    SRC has the 512-byte records of AIPS Memo 32. AIPS tables that are in FITS already need no
    converting.

    \b
    Example:
      fitsstream tape aips --floats vax --name 'AIPS CC' CT000101 clean.fits checksum
    """
    from fitsstream.interop import read_aips

    (read_aips(src, **how, **_options(reading)) | stages).run(dst, overwrite=overwrite)
