"""The YAML that astropy puts in the metadata of a Parquet file, and at the top of ECSV.

It is read as a tree of nodes, so that no tag in it makes an object, and the part that FITS has no
keywords for can be written out again as astropy writes it in a FITS header.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml  # type: ignore[import-untyped]

from fitsstream.core.errors import FormatError, needs_extra
from fitsstream.interop.arrow.notes import ColumnNote, Notes, cell_size

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_OBJECTS = "__serialized_columns__"
_PART = "!astropy.table.SerializedColumn"
_STANDARD = "tag:yaml.org,2002:"
_SAID_BY_KEYWORDS = (".MaskedColumn", ".Quantity")
_LINE = 70  # then a backslash says that the line goes on


def yaml_notes(text: bytes, schema: pa.Schema) -> Notes:
    """What it says of those columns that the schema still has."""
    try:
        return _notes(_entries(yaml.compose(text, yaml.SafeLoader)), schema)
    except (yaml.YAMLError, ValueError, RecursionError):
        return Notes(lost=["astropy's masks, units and keywords, whose YAML is damaged"])


def ecsv_columns(text: bytes) -> tuple[str, list[tuple[str, str, str]]]:
    """The delimiter, and each column's name, datatype and subtype."""
    try:
        root = _entries(yaml.compose(text, yaml.SafeLoader))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        problem = getattr(error, "problem", None) or type(error).__name__
        mark = getattr(error, "problem_mark", None)
        place = f" near line {mark.line + 2}" if mark else ""
        raise FormatError(f"the YAML of the header is damaged{place}: {problem}") from None
    return _text(root.get("delimiter")) or " ", [
        (_text(item.get("name")), _text(item.get("datatype")), _text(item.get("subtype")))
        for item in map(_entries, _items(root.get("datatype")))
    ]


def _notes(root: dict[str, Any], schema: pa.Schema) -> Notes:
    types = {each.name: each.type for each in schema if schema.names.count(each.name) == 1}
    items = {_text(_entries(item).get("name")): item for item in _items(root.get("datatype"))}
    notes = Notes({name: _column(_entries(item)) for name, item in items.items() if name in types})
    meta = _entries(root.get("meta"))
    objects = _entries(meta.pop(_OBJECTS, None))
    for key, node in meta.items():
        try:
            notes.meta.append((key, *_value_and_comment(node)))
        except (yaml.YAMLError, ValueError):
            notes.lost.append(key)

    for node in objects.values():
        for part in list(_parts(node, set())):
            _take_mask(part, notes, types)
    names = set(types) - {note.mask for note in notes.columns.values()}
    kept = {
        name: node
        for name, node in objects.items()
        if not _class(node).endswith(_SAID_BY_KEYWORDS) and _columns_of(node) <= names
    }
    # astropy looks every column up in the list, so one that another program added gets an item.
    listed = [
        items.get(name) or _mapping(name=_string(name), datatype=_string("object"))
        for name in schema.names
        if name in names
    ]
    if kept or any({"description", "meta"} & set(_entries(item)) for item in listed):
        notes.comments = _comments(listed, kept)
    return notes


def _items(node: Any) -> list[Any]:
    return list(node.value) if isinstance(node, yaml.SequenceNode) else []


def _entries(node: Any) -> dict[str, Any]:
    """Those of a mapping, or of an ordered one, which is a list of mappings."""
    mappings = [each for each in _items(node) or [node] if isinstance(each, yaml.MappingNode)]
    return {_text(key): value for each in mappings for key, value in each.value}


def _text(node: Any) -> str:
    is_text = isinstance(node, yaml.ScalarNode) and node.tag != f"{_STANDARD}null"
    return str(node.value) if is_text else ""


def _scalar(node: Any) -> Any:
    if not isinstance(node, yaml.ScalarNode):
        raise ValueError("not one value")
    if node.tag == f"{_STANDARD}python/complex":
        return complex(node.value)
    try:
        return yaml.constructor.SafeConstructor().construct_object(node)
    except (KeyError, IndexError, AttributeError):  # a tag on text that is not of its type
        raise ValueError(node.tag) from None


def _value_and_comment(node: Any) -> tuple[Any, str]:
    """astropy takes a pair for a value with its comment. A list suits COMMENT and HISTORY."""
    items, entries = _items(node), _entries(node)
    if node.tag == f"{_STANDARD}python/tuple" and len(items) == 2:
        if isinstance(comment := _scalar(items[1]), str):
            return _scalar(items[0]), comment
    elif node.tag.startswith("!astropy.") and {"value", "unit"} <= set(entries):
        return _scalar(entries["value"]), f"[{_text(_entries(entries['unit']).get('unit'))}]"
    return list(map(_scalar, items)) if isinstance(node, yaml.SequenceNode) else _scalar(node), ""


def _column(item: dict[str, Any]) -> ColumnNote:
    kind, _, shape = (_text(item.get("subtype")) or _text(item.get("datatype"))).partition("[")
    return ColumnNote(
        unit=_text(item.get("unit")),
        description=_text(item.get("description")),
        ucd=_text(_entries(item.get("meta")).get("ucd")),
        format=_text(item.get("format")),
        shape=tuple(map(int, re.findall(r"\d{1,18}", shape))),
        is_text=kind == "string",
    )


def _class(node: Any) -> str:
    return _text(_entries(node).get("__class__"))


def _parts(node: Any, seen: set[int]) -> Iterator[Any]:
    """An object and those that it is made of, each once, however many aliases it has."""
    if isinstance(node, yaml.MappingNode) and id(node) not in seen:
        seen.add(id(node))
        yield node
        for _, value in node.value:
            yield from _parts(value, seen)


def _column_name(part: Any) -> str:
    is_column = getattr(part, "tag", "") == _PART and not _class(part)
    return _text(_entries(part).get("name")) if is_column else ""


def _columns_of(node: Any) -> set[str]:
    return set(filter(None, map(_column_name, _parts(node, set()))))


def _take_mask(part: Any, notes: Notes, types: dict[str, pa.DataType]) -> None:
    """If it is a column with a mask, note that, and leave the column alone in its place."""
    entries = _entries(part)
    data, mask = _column_name(entries.get("data")), _column_name(entries.get("mask"))
    if data == mask or data not in notes.columns or mask not in types:
        return
    size = cell_size(types[mask])
    truths = types[mask] if size is None else types[mask].value_type
    if truths == pa.bool_() and size == cell_size(types[data]):
        notes.columns[data].mask = mask
        if part.tag == _PART:
            part.value, part.flow_style = entries["data"].value, True


def _string(text: str) -> Any:
    return yaml.ScalarNode(f"{_STANDARD}str", text)


def _mapping(**entries: Any) -> Any:
    pairs = [(_string(key), value) for key, value in entries.items()]
    return yaml.MappingNode(f"{_STANDARD}map", pairs)


def _comments(items: list[Any], objects: dict[str, Any]) -> list[str]:
    root = _mapping(
        datatype=yaml.SequenceNode(f"{_STANDARD}seq", items),
        meta=_mapping(**{_OBJECTS: _mapping(**objects)}),
    )
    pieces = [
        line[at : at + _LINE] + "\\" * (len(line) > at + _LINE)
        for line in yaml.serialize(root, width=130).splitlines()
        for at in range(0, max(1, len(line)), _LINE)
    ]
    return ["--BEGIN-ASTROPY-SERIALIZED-COLUMNS--", *pieces, "--END-ASTROPY-SERIALIZED-COLUMNS--"]
