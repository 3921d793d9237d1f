"""`fitsstream diff`."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import click

from fitsstream.cli.console import printable
from fitsstream.cli.listing import print_json
from fitsstream.cli.options import Reading, checking_options, json_option
from fitsstream.core.card import normal_keyword
from fitsstream.core.errors import UsageError
from fitsstream.interop.comparing.differences import Difference, Place, Tolerance
from fitsstream.interop.comparing.folders import paired_sources
from fitsstream.interop.comparing.streams import Where, differences
from fitsstream.keywords.selector import wildcard_match
from fitsstream.runtime import system

_TITLES = {
    "keyword": "keyword {}",
    "comment": "comment of {}",
    "cards": "keyword {}",
    "column": "column {}",
    "values": "column {}",
    "pixels": "data",
    "hdu": "the HDU",
}
_UNITS = {"cards": "card", "values": "row", "pixels": "pixel"}


@click.command()
@click.argument("a")
@click.argument("b")
@click.option(
    "--rtol",
    type=float,
    default=0.0,
    metavar="FRACTION",
    help="Let floating-point values differ by this fraction of B's.",
)
@click.option(
    "--atol",
    type=float,
    default=0.0,
    metavar="AMOUNT",
    help="Let floating-point values differ by this much more.",
)
@click.option(
    "--ignore",
    multiple=True,
    metavar="KEYS",
    help="Keywords to leave out, with commas between them; * and ? are wildcards.",
)
@json_option
@checking_options
def diff(
    a: str,
    b: str,
    rtol: float,
    atol: float,
    ignore: tuple[str, ...],
    as_json: bool,
    reading: Reading,
) -> None:
    """Compare two files: their HDUs, keywords, columns and values.

    Either may be compressed in any way, or be - for standard input. Nothing is printed if they are
    alike, and the status is 0; if they differ, it is 1. Each difference shows A's value, then B's.

    \b
    Example:
      fitsstream diff --ignore DATE,HISTORY --rtol 1e-6 old.fits new.fits.fz
    """
    if not all(math.isfinite(each) and each >= 0 for each in (rtol, atol)):
        raise UsageError("--rtol and --atol are numbers, 0 or more")
    if all(each.partition("[")[0] in ("-", "stdin") for each in (a, b)):
        raise UsageError("only one of A and B can be standard input")
    keys = [
        normal_keyword(key.strip()) for each in ignore for key in each.split(",") if key.strip()
    ]

    def ignored(keyword: str) -> bool:
        return any(wildcard_match(keyword, key) for key in keys)

    def found() -> Iterator[tuple[Where, Difference]]:
        for left, right in paired_sources(a, b):
            if left is None or right is None:
                lone = Difference("file", left or right, only="a" if left else "b")
                yield Where(1, left, right, 0, ""), lone
            else:
                sides = reading.read(left), reading.read(right)
                yield from differences(*sides, Tolerance(rtol, atol), ignored)

    try:
        count = _report(found(), as_json)
        sys.stdout.flush()
    except BrokenPipeError:  # only differences are printed, so the verdict is known
        os.dup2(system.open_fd(os.devnull, os.O_WRONLY), 1)
        count = 1
    raise click.exceptions.Exit(1 if count else 0)


def _report(each: Iterator[tuple[Where, Difference]], as_json: bool) -> int:
    last, count = None, 0
    for where, found in each:
        if as_json:
            _print_record(where, found)
        elif found.what == "file":
            print(printable(f"Only in {str(found.only).upper()}: {found.item}"))
        else:
            print(*map(printable, [*_headings(where, last), *_lines(found)]), sep="\n")
        last, count = where, count + 1
    if count and not as_json:
        print(f"{count} difference{'s' * (count > 1)}")
    return count


def _print_record(where: Where, found: Difference) -> None:
    places = [place._asdict() for place in found.places]
    about = {"files": [where.a, where.b], "index": where.hdu, "name": where.name}
    print_json(about | asdict(found) | {"places": places})


def _headings(where: Where, last: Where | None) -> Iterator[str]:
    if last is None or last[:3] != where[:3]:
        number = f" (file {where.file})" if where.file > 1 else ""
        yield f"A: {where.a or 'has ended'}{number}"
        yield f"B: {where.b or 'has ended'}{number}"
    if where != last:
        yield f"HDU {where.hdu} {where.name}".rstrip()


def _lines(found: Difference) -> Iterator[str]:
    title = _TITLES.get(found.what, found.what).format(found.item or "(blank)")
    if found.only:
        value = f", as {_value(getattr(found, found.only))}" if found.what == "keyword" else ""
        yield f"  {title}: only in {found.only.upper()}{value}"
    elif found.count:
        unit = _UNITS[found.what]
        by = "" if found.largest is None else f", by at most {found.largest:.7g}"
        counted = f"{found.count} of {found.of} {unit}{'s' * (found.of > 1)}"
        yield f"  {title}: {counted} differ{'s' * (found.count == 1)}{by}"
        for place in found.places:
            none = "no card" if unit == "card" else "null"
            yield f"    {_place(unit, place)}: {_value(place.a, none)} | {_value(place.b, none)}"
    else:
        yield f"  {title}: {_value(found.a)} | {_value(found.b)}"


def _place(unit: str, place: Place) -> str:
    if unit == "pixel":
        return f"pixel ({', '.join(map(str, place.at))})"
    return f"{unit} {', element '.join(map(str, place.at))}"


def _value(value: Any, none: str = "undefined") -> str:
    if isinstance(value, list):
        return f"[{', '.join(_value(each, none) for each in value)}]"
    if isinstance(value, bool):
        return "T" if value else "F"
    return none if value is None else repr(value)
