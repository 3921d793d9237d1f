"""What CFITSIO lets the name of a destination say. A file that has such a name wins."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from importlib.util import find_spec
from typing import NamedTuple

from fitsstream.core.errors import UsageError
from fitsstream.pipeline.formats import TABLE_FORMATS, opener, suffix_of
from fitsstream.stream.stage import Step
from fitsstream.transports.endpoints import GZIPPED_STDOUT, scheme_of

_STDOUT = dict.fromkeys(("stdout", "STDOUT", "stdout://", "stream://"), "-")
_STDOUT["stdout.gz"] = GZIPPED_STDOUT
_NOT_OURS = ("mem", "shmem", "root", "gsiftp")  # CFITSIO's own drivers


class Destination(NamedTuple):
    sink: object
    overwrite: bool
    bracket: str = ""
    """The `[compress ...]` that the name ended in."""

    @classmethod
    def of(cls, sink: object, overwrite: bool) -> Destination:
        if not isinstance(sink, str) or os.path.lexists(sink):
            return cls(sink, overwrite)
        name, bracket = sink, ""
        if form := re.search(r"(?i)\s*(\[\s*compress[^\]/]*\]?)\s*$", name):
            name, bracket = name[: form.start()], form[1]
        if name.startswith("!") and name != "!":
            name, overwrite = name[1:], True
        name = _STDOUT.get(name, name)
        # A whole path is a URL like those of other stores, if they can be reached.
        if scheme_of(name) == "file" and not (name[7:8] == "/" and find_spec("fsspec")):
            name = re.sub(r"^localhost(?=/)", "", name[7:])
        _refuse_the_rest(name, bracket)
        return cls(name, overwrite, bracket)

    @property
    def is_stdout(self) -> bool:
        return self.sink in _STDOUT.values()

    @property
    def steps(self) -> tuple[Step, ...]:
        """Those that the name asks for, behind all others."""
        stage = opener("bracket", self.bracket)
        return stage(self.bracket)._steps if stage else ()


def _refuse_the_rest(name: str, bracket: str) -> None:
    if bracket and not name:
        raise UsageError(f"{bracket} needs the name of a file before it")
    if bracket and suffix_of(name) in TABLE_FORMATS:
        raise UsageError(f"{bracket} is for images in FITS, and {name} gets a table")
    if (scheme := scheme_of(name)) in _NOT_OURS:
        raise UsageError(f"{scheme}://: this kind of file of CFITSIO's is not supported as a DST")
    if not scheme and (form := re.search(r"(?<=\w)(?:\[[^/]*\]|\([^/]*\))$", name)):
        raise UsageError(f"{form[0]}: CFITSIO's templates and filters are not supported on a DST")


def last_steps(destinations: Sequence[Destination]) -> tuple[Step, ...]:
    """The steps that these ask for. They get the same events, so they must agree."""
    if len(brackets := {each.bracket for each in destinations}) > 1:
        raise UsageError(f"{max(brackets)}: in a tee, every sink must end in the same bracket")
    return destinations[0].steps
