"""Naming HDUs: by index, EXTNAME, NAME:VERSION or type=KIND, in lists with commas."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TypeAlias

from fitsstream.core.errors import StageError, UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.limits import refuse_long_numbers
from fitsstream.core.lookup import integer, text

HDUNames: TypeAlias = "int | str | Term | Iterable[int | str]"

NAMELESS_TILES = "COMPRESSED_IMAGE"
"""The EXTNAME that a compressor gives to an image without one."""

_LISTED = 12


def held_kind(head: HeaderEvent) -> Kind | None:
    """What a tile-compressed HDU holds; None for any other HDU."""
    if head.layout.kind is not Kind.BINTABLE:
        return None
    if head.header.get("ZIMAGE") is True:
        return Kind.IMAGE
    return Kind.BINTABLE if head.header.get("ZTABLE") is True else None


def hdu_name(head: HeaderEvent) -> str:
    """EXTNAME, or what stands in for it; empty for an extension that has none."""
    name = text(head.header, "EXTNAME") or text(head.header, "HDUNAME")
    if name == NAMELESS_TILES:  # some give it as well as the image's own
        names = [card.value for card in head.header.cards if card.keyword == "EXTNAME"]
        name = str(names[-1]).strip() if names else name
    return name or ("" if head.index else "PRIMARY")


def hdu_label(head: HeaderEvent) -> str:
    """The name, with its version where the header gives one."""
    name, version = hdu_name(head), integer(head.header, "EXTVER")
    return name if version is None or not name else f"{name}:{version}"


@dataclass(frozen=True, slots=True)
class Term:
    """One item of a list."""

    spelling: str
    index: int | None = None
    kind: Kind | None = None
    name: str = ""
    version: int | None = None
    once: bool = False
    """Whether only the first match in each file counts."""

    def matches(self, head: HeaderEvent) -> bool:
        if self.index is not None:
            return head.index == self.index
        if self.kind is not None:
            return (held_kind(head) or head.layout.kind) is self.kind
        name = hdu_name(head).upper()
        if name == self.spelling.upper() or (self.name == "PRIMARY" and not head.index):
            return True
        version = integer(head.header, "EXTVER")
        return wildcard_match(name, self.name) and self.version in (
            None,
            1 if version is None else version,
        )


class _Picked(Term):
    def matches(self, head: HeaderEvent) -> bool:
        return head._picked is True


PICKED: Term = _Picked("the HDU that the name picks")
"""It stays the same HDU, though stages rename it or move it."""


def wildcard_match(name: str, pattern: str) -> bool:
    """Match with `*` and `?`. A bracket is itself, since names do contain them."""
    return fnmatchcase(name, pattern.replace("[", "[[]"))


def _term(spelling: str) -> Term:
    if not spelling:
        raise UsageError("an HDU name is empty")
    refuse_long_numbers(spelling, "an HDU name")
    if spelling.isdecimal():
        return Term(spelling, index=int(spelling))
    if spelling[0] == "-" and spelling[1:].isdecimal():
        raise UsageError(f"HDU {spelling}: a stream is counted from 0, never from its end")
    if spelling.lower().startswith("type="):
        kind = spelling[5:].strip().lower()
        if kind not in list(Kind):
            raise UsageError(f"{spelling}: the types are {', '.join(Kind)}")
        return Term(spelling, kind=Kind(kind))
    name, colon, version = spelling.rpartition(":")
    if colon and version.strip().isdecimal():
        return Term(spelling, name=name.strip().upper(), version=int(version))
    return Term(spelling, name=spelling.upper())


def parse_hdus(names: HDUNames) -> tuple[Term, ...]:
    if isinstance(names, Term):
        return (names,)
    items = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    terms = tuple(_term(part.strip()) for item in items for part in str(item).split(","))
    if not terms:
        raise UsageError("no HDU is named")
    return terms


class Selection:
    """Tests the HDUs of one stream, and remembers enough to say what was not there."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._terms = terms
        self._unmatched = list(terms)
        self._spent: list[Term] = []
        self._seen: list[str] = []
        self._count = 0

    def __call__(self, head: HeaderEvent) -> bool:
        if not self._terms and self._count > _LISTED:
            self._count += 1
            return True
        self._count += 1
        if self._count <= _LISTED:
            kind = held_kind(head) or head.layout.kind
            self._seen.append(f"{head.index} {hdu_label(head)} ({kind})")
        if not head.index:
            self._spent.clear()
        matched = [term for term in self._terms if term not in self._spent and term.matches(head)]
        self._spent += [term for term in matched if term.once]
        if matched and self._unmatched:
            self._unmatched = [term for term in self._unmatched if term not in matched]
        return bool(matched) or not self._terms

    def inventory(self) -> str:
        more = f" and {self._count - _LISTED} more" if self._count > _LISTED else ""
        return "the HDUs are " + ", ".join(self._seen).replace("  ", " ") + more

    def missing(self) -> str | None:
        """At the end: a message if some names matched nothing, and an error if all did."""
        if not self._unmatched or not self._count:
            return None
        names = ", ".join(term.spelling for term in self._unmatched)
        message = f"no HDU matches {names}; {self.inventory()}"
        if len(self._unmatched) == len(self._terms):
            raise StageError(message)
        return message


def is_tiled(header: Header) -> bool:
    return header.get("ZIMAGE") is True or header.get("ZTABLE") is True
