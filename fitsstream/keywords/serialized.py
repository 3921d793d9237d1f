"""The YAML in which astropy describes a table's columns, in COMMENT cards.

It has a list, `datatype`, with an item for each column, and a mapping, `__serialized_columns__`,
that says which columns make up an object such as a SkyCoord. astropy cannot read a table that
lacks a column named in either. One program writes this text, so it is edited by its indentation.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from fitsstream.core.card import Card
from fitsstream.keywords.rules import Edit

BEGIN, END = "--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", "--END-ASTROPY-SERIALIZED-COLUMNS--"
_WIDTH = 70  # then a backslash says that the line goes on
_MOST_LINES = 100_000  # aliases of aliases could multiply without end

_QUOTED = r"""'(?:[^']|'')*'|"[^"\\]*\""""
_NAME = re.compile(
    rf"(?:\A- \{{?|SerializedColumn\s+\{{?)name: ({_QUOTED}|(?<=\{{name: )[^,}}]+|[^\n]+)"
)
_KEY = re.compile(rf"\A {{4}}({_QUOTED}|[^\n]+?):(?=\s)")
_MARK = re.compile(rf"""( *(?:- )*(?:(?:{_QUOTED}|[^'"]+?): )?)([&*])(id\d+) ?(.*)""")


def follow_columns(edit: Edit, names: Mapping[str, str], replaced: Collection[str]) -> None:
    """`names` gives the new name of each column that stays; `replaced` ones have new values."""
    cards = list(edit.header.cards)
    places = [at for at, card in enumerate(cards) if card.keyword == "COMMENT"]
    texts = [cards[at].value for at in places]
    if BEGIN not in texts or END not in texts[(first := texts.index(BEGIN)) :]:
        return
    last = texts.index(END, first)
    lines: list[str] = []
    try:
        old = _without_aliases(_unwrapped(texts[first + 1 : last]))
        lines, undone = _edited(old, names, replaced)
        if lines == old:
            return
        reason = "astropy's note of how its columns make one object"
        if undone:
            edit.removed.setdefault(reason, []).extend(f"COMMENT on {name}" for name in undone)
    except ValueError:
        if names:
            edit.removed["astropy's notes on the columns, in a form not understood"] = ["COMMENT"]
    gone = {id(cards[at]) for at in places[first : last + 1]}
    edit.header.remove(lambda card: id(card) in gone)
    for at, line in enumerate([BEGIN, *_wrapped(lines), END] if lines else [], places[first]):
        edit.header.insert(at, Card.from_bytes(f"COMMENT {line}".encode("ascii", "replace")))


def _unwrapped(texts: list[str]) -> list[str]:
    lines: list[str] = []
    goes_on = False
    for text in texts:
        lines.append((lines.pop() if goes_on else "") + text[:_WIDTH])
        goes_on = len(text) == _WIDTH + 1
    return lines


def _wrapped(lines: list[str]) -> list[str]:
    return [
        line[at : at + _WIDTH] + "\\" * (at + _WIDTH < len(line))
        for line in lines
        for at in range(0, len(line) or 1, _WIDTH)
    ]


def _depth(line: str) -> int:
    return len(line) - len(line.lstrip(" "))


def _without_aliases(lines: list[str]) -> list[str]:
    """With each shared value spelled out, so that any entry can go without the others."""
    result: list[str] = []
    anchors: dict[str, tuple[int, int, str]] = {}
    for line in lines:
        if (mark := _MARK.fullmatch(line)) is None:
            result.append(line)
            continue
        lead, sign, label, rest = mark.groups()
        depth = len(lead) - len(lead.lstrip(" -")) - lead.endswith("- ")
        if sign == "&":
            result.append((lead + rest).rstrip())
            anchors[label] = len(result), depth, rest
            continue
        if label not in anchors or len(result) > _MOST_LINES:
            raise ValueError(label)
        start, its_depth, rest = anchors[label]
        stop = start
        # A list under a key is indented no further than the key.
        while stop < len(result) and _depth(result[stop].replace("- ", "  ", 1)) > its_depth:
            if _depth(result[stop]) < its_depth:
                break
            stop += 1
        result.append((lead + rest).rstrip())
        result += [" " * depth + each[its_depth:] for each in result[start:stop]]
    return result


def _entries(lines: list[str], depth: int) -> list[str]:
    """The text of each item or key at this depth, with the lines under it."""
    entries: list[list[str]] = []
    for line in lines:
        if line and _depth(line) <= depth:
            entries.append([])
        if not entries:
            raise ValueError(line)
        entries[-1].append(line)
    return ["\n".join(each) for each in entries]


def _plain(scalar: str) -> str:
    scalar = re.sub(r"\n +", " ", scalar)
    if scalar[0] == "'":
        return scalar[1:-1].replace("''", "'")
    return scalar[1:-1] if scalar[0] == '"' else scalar


def _named(entry: str, pattern: re.Pattern[str] = _NAME) -> list[str]:
    if not (found := pattern.findall(entry)):
        raise ValueError(entry)
    return list(map(_plain, found))


def _renamed(entry: str, names: Mapping[str, str], pattern: re.Pattern[str] = _NAME) -> str:
    def spelled(match: re.Match[str]) -> str:
        old = _plain(match[1])
        if names.get(old, old) == old:
            return match[0]
        quoted = "'" + names[old].replace("'", "''") + "'"
        start, end = (at - match.start() for at in match.span(1))
        return match[0][:start] + quoted + match[0][end:]

    return pattern.sub(spelled, entry)


def _edited(
    lines: list[str], names: Mapping[str, str], replaced: Collection[str]
) -> tuple[list[str], list[str]]:
    """The new lines, and the objects that have fallen apart into plain columns."""
    middle = next((at for at, line in enumerate(lines) if line.startswith("meta:")), 0)
    if lines[:1] != ["datatype:"] or not middle:
        raise ValueError(lines[:1])
    items = {_named(each)[0]: each for each in _entries(lines[1:middle], 0)}
    kept = [
        _renamed(items[name], names)
        for name in names
        # Of an item, astropy uses only what no keyword can say.
        if name in items and (name not in replaced or re.search("description:|meta:", items[name]))
    ]
    if not any(name in items for name in names):
        return [], []
    result = ["datatype:" if kept else "datatype: []", *kept, lines[middle]]
    undone: list[str] = []
    disturbed = [name for name in items if names.get(name) != name or name in replaced]
    for section in _entries(lines[middle + 1 :], 0 if "!!omap" in lines[middle] else 2):
        title, *body = section.split("\n")
        if "__serialized_columns__" in title:
            objects, undone = _objects(_entries(body, 4), names, replaced)
            result += [title + " {}" * bool(body and not objects), *objects]
        elif not any(name in section for name in disturbed):
            result.append(section)  # such as the table's indexes
    return "\n".join(result).split("\n"), undone


def _objects(
    entries: list[str], names: Mapping[str, str], replaced: Collection[str]
) -> tuple[list[str], list[str]]:
    kept, undone = [], []
    for entry in entries:
        key, parts = _named(entry, _KEY)[0], _named(entry)
        staying = [part for part in parts if part in names]
        # A part that is given a name of its own is wanted as a column.
        renamed = any(names[part] != part for part in staying if part != key)
        hidden = key not in parts and key in names.values()
        if staying == parts and not (renamed or hidden or any(part in replaced for part in parts)):
            kept.append(_renamed(_renamed(entry, names), names if key in parts else {}, _KEY))
        elif staying and parts != [key]:  # TUNITn says all that there is to say of a Quantity
            undone.append(key)
    return kept, undone
