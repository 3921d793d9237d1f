"""The clauses of a `[col ...]` bracket."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

from fitsstream.core.errors import UsageError
from fitsstream.core.header import Header
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.transports.text import read_text

_NAME = r"\$[^$]+\$|[^=(]+?"


class Clause(NamedTuple):
    """One step. Whether its name is a column's or a keyword's, the table decides."""

    action: Literal["keep", "remove", "remove_all", "rename", "assign"]
    name: str
    """With its `#`, if it has one."""
    source: str = ""
    """The old name, or the expression."""
    detail: str | None = None
    """What stands in round brackets: a column's TFORM, or a keyword's comment."""

    def suits_keywords(self, header: Header) -> bool:
        name = self.source if self.action == "rename" else self.name
        if self.action == "keep":
            return False
        return name.startswith("#") or any(fits_pattern(keyword, name) for keyword in header)


def fits_pattern(name: str, pattern: str) -> bool:
    """In any letter case; `*` is any text, `?` one character, and `#` a number."""
    wildcards = {"*": ".*", "?": ".", "#": r"\d+"}
    pieces = re.sub(r"\*+", "*", pattern)
    regex = "".join(wildcards.get(each) or re.escape(each) for each in pieces)
    return re.fullmatch(regex, name, re.IGNORECASE) is not None


def parse_clauses(text: str) -> list[Clause]:
    """`text` is what follows `col`."""
    if text.startswith("@"):
        text = re.sub(r"(?m)^\s*//.*", "", read_text(text[1:].strip()))
    items, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|\$[^$;,]*\$|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token in ";," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [_clause(item.strip()) for item in items if item.strip()]


def _clause(item: str) -> Clause:
    item = re.sub(r"(?i)^col\s+(?![=(\s])", "", item)
    if item[0] in "-!":
        name = _bare(item[1:])
        if len(name) > 1 and name.endswith("+"):
            return Clause("remove_all", _bare(name[:-1]))
        return Clause("remove", name)
    if match := re.fullmatch(rf"(?s)({_NAME})\s*==\s*([^=]+)", item):
        return Clause("rename", _bare(match[1]), _bare(match[2]))
    if match := re.fullmatch(rf"(?s)({_NAME})\s*(?:\((.*?)\))?\s*=(?!=)\s*(.*)", item):
        return Clause("assign", _bare(match[1]), match[3], (match[2] or "").strip() or None)
    return Clause("keep", _bare(item))


def _bare(given: str) -> str:
    name = given.strip().strip("$")
    if name in ("", "#"):
        raise UsageError("[col]: a name is missing")
    refuse_long_numbers(name, "[col]")
    return name
