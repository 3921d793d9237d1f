"""CFITSIO's extended file names, such as `events.fits[EVENTS][ENERGY > 500]`, as stages.

As with fitscopy, the whole file comes through, and the brackets change one HDU of it.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass

from fitsstream import stages
from fitsstream.core.errors import UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.layout import Kind
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.interop.cfitsio.binning import binning
from fitsstream.keywords.selector import Selection, Term, hdu_name, held_kind
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage
from fitsstream.transports.endpoints import scheme_of
from fitsstream.transports.text import read_text

_TYPES = {"I": Kind.IMAGE, "B": Kind.BINTABLE, "A": Kind.TABLE, "T": Kind.TABLE}
_EXTENSION = r"([\w .*?+:-]+?)(?:,\s*(\d+)\s*(?:,\s*([IBAT])\w*)?)?\s*(#?)"
_SECTION = r"(?:[\d:]+|-?\*[\d:]*)(?:,(?:[\d:]+|-?\*[\d:]*))*"
_UNSUPPORTED = {
    r"pix[bijrd]?1?\s": "a pixel filter; use the pixels stage",
    r"compress\b": "a compression request; use the compress stage",
    r"[bijrdfu][bl]?\d+(?:,\d+)+(?::\d+)?$": "a raw binary array",
    r"[^;]*;\s*\w+\s*\(.*\)$": "an image in a table cell",
    r".*\bregfilter\s*\(": "a region file; use circle, box or ellipse",
    r"(?!gtifilter\([^()]*\)$).*\bgtifilter\s*\(": "gtifilter amid a test; give it its own bracket",
}


@dataclass(frozen=True, slots=True)
class ExtendedName:
    path: str
    hdu: Term | None
    """The HDU that the name gives, if it gives one."""
    stage: Stage


def translate(name: str) -> ExtendedName:
    """Raises UsageError, with the form's name, for a form that is not supported."""
    if "\0" in name:
        raise UsageError(f"{name!r}: a name cannot hold a NUL character")
    path, groups = _split(name)
    hdu, alone = None, False
    if not os.path.exists(path) and (plus := re.fullmatch(r"(.+)\+(\d+)", path)):
        refuse_long_numbers(plus[2], "an HDU number")
        path, hdu = plus[1], Term(plus[2], index=int(plus[2]))
    if not os.path.exists(path) and re.fullmatch(r".+\(.+\)", path):
        raise _unsupported(name, "an output file in round brackets")
    for group in groups:
        for pattern, what in _UNSUPPORTED.items():
            if not re.match(r"(?i)col\s", group) and re.match(pattern, group, re.IGNORECASE):
                raise _unsupported(f"[{group}]", what)
    if hdu is None and groups and (extension := _extension(groups[0])):
        (hdu, alone), groups = extension, groups[1:]
    path = "-" if path.lower() == "stdin" and not os.path.exists(path) else path
    stage = Stage() if hdu is None else _require(hdu)
    return ExtendedName(path, hdu, stage | _filters(groups, hdu, alone, path))


def _unsupported(form: str, what: str) -> UsageError:
    return UsageError(f"{form}: this form of CFITSIO's is not supported: {what}")


def _split(name: str) -> tuple[str, list[str]]:
    """The path, and what each pair of square brackets after it holds."""
    skipped = len(match[0]) if scheme_of(name) and (match := re.match(r".*?//[^/]*", name)) else 0
    starts = [at for at in range(max(1, skipped), len(name)) if name[at] == "["]
    start = next((at for at in starts if os.path.isfile(name[:at])), min(starts, default=len(name)))
    groups, depth, opened = [], 0, start
    for token in re.compile(r"""'[^']*'|"[^"]*"|\S""").finditer(name, start):
        if not depth and token[0] != "[":
            raise UsageError(f"{name}: expected [ at character {token.start() + 1}")
        opened = opened if depth else token.end()
        depth += (token[0] == "[") - (token[0] == "]")
        if not depth:
            groups.append(name[opened : token.start()].strip())
    if depth or not all(groups):
        raise UsageError(f"{name}: a square bracket is {'never closed' if depth else 'empty'}")
    return name[:start], groups


def _extension(group: str) -> tuple[Term, bool] | None:
    """The HDU that a first bracket names, and whether it is to be copied alone."""
    match = re.fullmatch(_EXTENSION, group, re.IGNORECASE)
    section = re.fullmatch(_SECTION, group.replace(" ", "")) and not group.isdecimal()
    if (
        match is None
        or section
        or re.match(r"(?i)(?:col|bin[bijrd]?)\b|.*\.(?:eq|ne|[lg][te])\.", group)
    ):
        return None
    refuse_long_numbers(group, "an HDU name")
    name, alone = match[1].strip().upper(), bool(match[4])
    if name.isdecimal() or name in ("P", "PRIMARY"):
        return Term(group, index=int(name) if name.isdecimal() else 0), alone
    kind, version = _TYPES.get((match[3] or "").upper()), int(match[2] or 0) or None
    return _First(group, name=name, version=version, wanted=(kind,) if kind else ()), alone


@dataclass(frozen=True, slots=True)
class _First(Term):
    """The first HDU that fits. Without a name, that has data and is not a list of good times."""

    wanted: tuple[Kind, ...] = ()
    once: bool = True

    def matches(self, head: HeaderEvent) -> bool:
        if self.wanted and (held_kind(head) or head.layout.kind) not in self.wanted:
            return False
        if self.name:
            return Term.matches(self, head)
        return bool(head.layout.axes) and not re.search("GTI|OBSTABLE", hdu_name(head).upper())


@builtin
@stage(headers_only=True)
async def _require(events: EventStream, hdu: Term) -> Events:
    selection = Selection((hdu,))
    async for event in events:
        if isinstance(event, HeaderEvent):
            selection(event)
        yield event
    selection.missing()


def _filters(groups: list[str], hdu: Term | None, alone: bool, path: str) -> Stage:
    """In CFITSIO's order, whatever the order of the brackets: columns, rows, then binning."""
    table = hdu or _First("a table", wanted=(Kind.BINTABLE, Kind.TABLE))
    image = hdu or _First("an image", wanted=(Kind.IMAGE,))
    cuts = last = Stage()
    items, tests = [], []
    for group in groups:
        if match := re.fullmatch(r"(?is)col\s+(.*)", group):
            items += _column_items(match[1])
        elif match := re.fullmatch(r"(?is)bin([bijrd]?)\b\s*(.*)", group):
            last = binning(match[1].lower(), match[2], table)
        elif re.fullmatch(_SECTION, group.replace(" ", "")):
            cuts |= stages.cutout(group, hdu=image)
        elif match := re.fullmatch(r"""(?i)gtifilter\(\s*(?:["'](.*?)["'])?\s*\)""", group):
            if not match[1] and path == "-":
                raise _unsupported(f"[{group}]", "good times that come later in the same pipe")
            cuts |= stages.gti(match[1] or path, hdu=table)
        else:
            tests.append(read_text(group[1:]) + "\n" if group.startswith("@") else group)
    edits, pruning = _columns(items, table)
    if tests:  # one expression, so that #row counts the same rows in each
        edits |= stages.where(
            " && ".join(f"({t})" for t in tests) if tests[1:] else tests[0], hdu=table
        )
    if alone:
        last |= stages.select(image, promote=True)
    # Columns go last, so that a filter can use one that is not kept; fitscopy refuses that.
    return edits | cuts | pruning | last


def _column_items(text: str) -> list[str]:
    if text.startswith("@"):
        text = re.sub(r"(?m)^\s*//.*", "", read_text(text[1:].strip()))
    items, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token in ";," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items if item.strip()]


def _columns(items: list[str], table: Term) -> tuple[Stage, Stage]:
    """The stage that makes and renames columns, and the one that drops those not named."""
    edits, kept, dropped = Stage(), [], []
    for item in items:
        if keyword := re.fullmatch(r"(?s)#([\w-]+)\s*=(?!=)\s*('[^']*'|\"[^\"]*\"|[-+.\w]+)", item):
            if not re.fullmatch(r"""(?s)["'].*|[TF]|[-+.\d][-+.\deEdD]*""", keyword[2]):
                raise _unsupported(item, "a keyword that is computed")
            edits |= stages.set(f"{keyword[1]}={keyword[2]}", hdu=table)
        elif re.fullmatch(r"[-!]#[\w*?-]+", item) and not item[2:].isdecimal():
            edits |= stages.unset(item[2:], hdu=table)
        elif item.startswith("#") and not item[1:].isdecimal():
            raise _unsupported(item, "a keyword that is computed, renamed or given a comment")
        elif renaming := re.fullmatch(r"([^=]+?)\s*==\s*([^=]+)", item):
            edits |= stages.columns(f"*,{renaming[1]}={renaming[2]}", hdu=table)
            kept.append(renaming[1])
        elif made := re.fullmatch(r"(?s)([^=(]+?)\s*(?:\((.*?)\))?\s*=(.*)", item):
            edits |= stages.compute(f"{made[1]}={made[3]}", format=made[2], hdu=table)
            kept.append(made[1].strip("$"))
        elif item[0] in "-!":
            dropped.append(f"-{item[1:].strip()}")
        else:
            kept.append(item)
    if dropped:  # to CFITSIO, a list that removes any column keeps all the others
        return edits, stages.columns(*dropped, hdu=table)
    if kept and "*" not in kept:
        from fitsstream.stages.column_edits import keep_columns

        return edits, keep_columns(kept, table)
    return edits, Stage()
