"""Editing headers. The data passes untouched, and the pipeline keeps CHECKSUM true."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial

from fitsstream.core.arguments import WrongType, checked
from fitsstream.core.card import COMMENTARY, is_wrongly_continued, normal_keyword, too_long
from fitsstream.core.errors import CardError, StageError, UsageError
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import Header
from fitsstream.core.layout import Layout
from fitsstream.core.lookup import declare_long_strings
from fitsstream.core.values import Value, parse_field, plain_value
from fitsstream.hdu.walk import report_missing
from fitsstream.keywords.reserved import Type, reserved, type_of
from fitsstream.keywords.selector import HDUNames, Selection, Term, parse_hdus, wildcard_match
from fitsstream.keywords.structure import is_structural
from fitsstream.stream.event_stream import Events, EventStream
from fitsstream.stream.stage import Stage, builtin, stage


@checked
def set(
    *assignments: str | Mapping[str, object],
    comment: str | None = None,
    hdu: HDUNames = 0,
    **keywords: object,
) -> Stage:
    """Set header keywords, adding those that are absent.

    In KEY=VALUE, numbers are numbers and T, F, true and false are logicals. Anything else is
    text, as are a value in quotes, digits with a leading zero, and the value of a keyword such as
    OBJECT or FILTER. Python can also pass a mapping or keyword arguments, whose types are kept.
    A keyword that has a type, such as EXTVER, takes no value of another, and one that the standard
    reserves takes at most 68 characters.

    Args:
        assignments: One or more KEY=VALUE.
        comment: The cards' comment. Without it, a card keeps the one it has.
        hdu: The HDUs to change; '*' is all of them. The default is the primary.

    Example:
        fitsstream pipe in.fits out.fits set --comment '[s] exposure' EXPTIME=30.5
    """
    values: list[tuple[str, Value]] = []
    try:
        for item in (*assignments, keywords):
            if isinstance(item, str):
                values.append(_assignment(item))
            elif not hasattr(item, "keys"):
                raise WrongType(f"set takes KEY=VALUE or a mapping, not {item!r:.80}")
            else:
                values += [(normal_keyword(key), plain_value(item[key])) for key in item]
        _set(values, comment, Header())
    except CardError as error:
        raise UsageError(f"set: {error}") from None
    if not values:
        raise UsageError("set needs at least one KEY=VALUE")
    for keyword, _ in values:
        _refuse_structural("set", keyword)
        if keyword in ("CHECKSUM", "DATASUM"):
            raise UsageError(f"set: {keyword} is computed, by the checksum stage")
    values = [(key, _typed(key, value, type_of(key), UsageError)) for key, value in values]
    return _edit(parse_hdus(hdu), partial(_set, values, comment))


@checked
def unset(*keywords: str, hdu: HDUNames = 0) -> Stage:
    """Remove header keywords, every card of each.

    Args:
        keywords: Keywords with commas between; absent ones are passed over. Wildcards (* and ?)
            spare structural keywords.
        hdu: The HDUs to change; '*' is all of them. The default is the primary.

    Example:
        fitsstream pipe in.fits out.fits unset --hdu '*' 'OBSERVER,PV*'
    """
    patterns = [normal_keyword(part.strip()) for item in keywords for part in item.split(",")]
    if not patterns or not all(patterns):
        raise UsageError("unset needs the names of keywords")
    for pattern in patterns:
        _refuse_structural("unset", pattern)
    return _edit(parse_hdus(hdu), partial(_unset, patterns))


def history(text: str, *, hdu: HDUNames = 0) -> Stage:
    """Add HISTORY cards, as many as the text needs.

    Args:
        text: What to record.
        hdu: The HDUs to change; '*' is all of them. The default is the primary.

    Example:
        fitsstream pipe in.fits out.fits history 'Received from the summit'
    """
    return set({"HISTORY": text}, hdu=hdu)


def _refuse_structural(name: str, keyword: str) -> None:
    if is_structural(keyword):
        raise UsageError(f"{name}: {keyword} gives the HDU its structure, and cannot be edited")


def _typed(keyword: str, value: Value, kind: Type | None, refusal: type[StageError]) -> Value:
    """The value in its keyword's type, where nothing is lost by that."""
    if kind is None or kind is Type.NULL or kind.admits(value):
        return value
    if kind is Type.TEXT and reserved(keyword) is None:
        return value  # instruments number their filters
    if kind is Type.TEXT and Type.REAL.admits(value):
        return str(value)
    if kind is Type.INTEGER and isinstance(value, float) and value.is_integer():
        return int(value)
    expected = Type.REAL if kind is Type.INTEGER and isinstance(value, str) else kind
    raise refusal(f"set: {keyword} must be {expected}, not {value!r}")


def _assignment(item: str) -> tuple[str, Value]:
    key, equals, text = item.partition("=")
    keyword, text = normal_keyword(key.strip()), text.strip()
    if not equals or not keyword:
        raise UsageError(f"set: expected KEY=VALUE, found {item!r}")
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return keyword, text[1:-1]
    if keyword in COMMENTARY or (kind := type_of(keyword)) is Type.TEXT:
        return keyword, text
    if text.lower() in ("true", "false"):
        return keyword, text.lower() == "true"
    is_label = kind not in (Type.INTEGER, Type.REAL) and re.fullmatch(r"0\d+", text)
    if not text or "/" in text or len(text) > 70 or is_label:
        return keyword, text
    value, _, quirk = parse_field(text)
    finite = not isinstance(value, float) or math.isfinite(value)
    return keyword, value if finite and quirk in (
        "",
        "lowercase-exponent",
        "huge-integer",
    ) else text


def _set(values: list[tuple[str, Value]], comment: str | None, header: Header) -> None:
    for keyword, value in values:
        if "TFIELDS" in header and (known := reserved(keyword)) and known[0].type is Type.NULL:
            value = _typed(keyword, value, known[0].type_in(Layout.of(header)), StageError)
        header.set(keyword, value, comment)
        if is_wrongly_continued(card := header.card(keyword)):
            raise too_long(keyword, card.value)
        if len(card.to_bytes()) > 80:
            declare_long_strings(header)


def set_typed(header: Header, keyword: str, value: Value, comment: str | None) -> None:
    """As `set` does it, for a value that is known only when the header has come."""
    _set([(keyword, _typed(keyword, value, type_of(keyword), StageError))], comment, header)


def _unset(patterns: list[str], header: Header) -> None:
    header.remove(lambda card: _is_named(card.keyword, *patterns))


@lru_cache(4096)
def _is_named(keyword: str, *patterns: str) -> bool:
    return any(wildcard_match(keyword, each) for each in patterns) and not is_structural(keyword)


@builtin
@stage(headers_only=True)
async def _edit(
    events: EventStream, terms: tuple[Term, ...], change: Callable[[Header], None]
) -> Events:
    selection = Selection(terms)
    async for event in events:
        if isinstance(event, HeaderEvent) and selection(event):
            event = replace(event, header=event.header.copy())
            change(event.header)
        yield event
    report_missing(selection, events)
