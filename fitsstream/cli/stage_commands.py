"""A stage's command line, made from its Python function.

Positional parameters become arguments, keyword-only ones become options, and the docstring becomes
the help.
"""

from __future__ import annotations

import enum
import inspect
import re
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import click

from fitsstream.core.errors import UsageError

_TYPES: dict[str, Any] = {"int": click.INT, "float": click.FLOAT, "bool": click.BOOL}
_LISTS = r"(?i)(?:list|tuple|sequence|iterable|set)(?:\[(\w+)(?:, \.\.\.)?\])?"
_HDU_HELP = "The HDUs to change. The default is all that it fits."


def _sections(function: Callable[..., Any]) -> tuple[str, dict[str, str], str]:
    """The docstring's description, help for each parameter, and example."""
    text, *rest = re.split(r"(?m)^(Args|Examples?):\n", (inspect.getdoc(function) or "") + "\n")
    parts = dict(zip(rest[::2], rest[1::2], strict=True))
    entry = r"^( +)\**(\w+)(?: \(.*?\))?: (.*(?:\n\1 .*)*)"
    entries = re.findall(entry, parts.get("Args", ""), re.MULTILINE)
    example = parts.get("Example") or parts.get("Examples") or ""
    helps = {name: " ".join(words.split()) for _, name, words in entries}
    return text.strip(), helps, example.rstrip().replace("    ", "  ")


class _Kind(NamedTuple):
    type: Any
    is_list: bool = False


def _kind(parameter: inspect.Parameter, scope: dict[str, Any]) -> _Kind | None:
    """By its annotation, or else its default. None for a function, which a shell cannot give."""
    given = parameter.annotation
    if given is parameter.empty:
        given = str if parameter.default in (None, parameter.empty) else type(parameter.default)
    spelled = (
        given if isinstance(given, str) else given.__name__ if type(given) is type else str(given)
    )
    spelled = re.sub(r"\b(?:typing|collections\.abc|pathlib(?:\._local)?)\.", "", spelled)
    spelled = re.sub(r"^Optional\[(.*)\]$", r"\1", spelled).removesuffix(" | None")
    named = scope.get(spelled, given)
    if spelled.startswith("Callable"):
        return None
    if isinstance(named, type) and issubclass(named, enum.Enum):
        return _Kind(click.Choice(named, case_sensitive=False))
    if re.fullmatch(r"""Literal\[(?:(["'])[^"']*\1(?:, )?)+\]""", spelled):
        return _Kind(click.Choice([each[1:-1] for each in re.findall(r"""["'].*?["']""", spelled)]))
    if re.match(r"(?:Mapping|dict)\[str, ", spelled):
        return _Kind(_Pair()) if parameter.kind is parameter.KEYWORD_ONLY else _Kind(click.STRING)
    if many := re.fullmatch(_LISTS, spelled):
        return _Kind(_TYPES.get(many[1], click.STRING), is_list=True)
    if spelled in ("Path", "PosixPath"):
        from pathlib import Path

        return _Kind(click.Path(path_type=Path, readable=False))
    is_number = set(spelled.split(" | ")) == {"int", "float"}
    return _Kind(click.FLOAT if is_number else _TYPES.get(spelled, click.STRING))


class _Commas(click.ParamType):  # type: ignore[type-arg]  # generic only in later releases
    """A list with commas between, as the built-in stages take theirs."""

    name = "list"

    def __init__(self, item: Any) -> None:
        self._item = item

    def convert(self, value: Any, param: Any, ctx: click.Context | None) -> Any:
        return [self._item.convert(each.strip(), param, ctx) for each in value.split(",")]


class _Pair(click.ParamType):  # type: ignore[type-arg]
    """One entry of a mapping, whose option is given once for each."""

    name = "NAME=VALUE"

    def convert(self, value: Any, param: Any, ctx: click.Context | None) -> Any:
        name, _, rest = value.partition("=")
        if not (name and rest):
            self.fail(f"expected NAME=VALUE, found {value!r}", param, ctx)
        return name.strip(), rest


def _mapping(ctx: click.Context, param: click.Parameter, pairs: Any) -> dict[str, str] | None:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise click.BadParameter(f"{twice[0]} is given twice", ctx, param)
    return dict(pairs) or None


def _option(each: inspect.Parameter, key: str, kind: Any, about: str, own: bool) -> click.Option:
    flag, required = f"--{each.name.replace('_', '-').strip('-')}", each.default is each.empty
    if not own and each.default not in (None, False, each.empty):
        about = f"{about} (default: {each.default})".lstrip()
    if isinstance(kind, _Pair):
        about = f"{about} Give it once for each.".lstrip()
        return click.Option(
            [flag, key], type=kind, required=required, help=about, multiple=True, callback=_mapping
        )
    if kind is not click.BOOL:
        return click.Option([flag, key], type=kind, required=required, help=about)
    flags = flag if each.default is False else f"{flag}/--no-{flag[2:]}"
    return click.Option([flags, key], is_flag=True, default=None, help=about)


def command_for(name: str, function: Callable[..., Any], own: bool) -> click.Command:
    """In a user's stage, a positional parameter that has a default is an option as well."""
    text, helps, example = _sections(function)
    signature = inspect.signature(function)
    scope = getattr(inspect.unwrap(function), "__globals__", {})
    helps = {"hdu": _HDU_HELP} | helps
    params: list[click.Parameter] = []
    meanings: dict[str, inspect.Parameter] = {}
    for each in signature.parameters.values():
        kind = None if each.kind is each.VAR_KEYWORD else _kind(each, scope)
        if kind is None:
            continue
        convert, about = _Commas(kind.type) if kind.is_list else kind.type, helps.get(each.name, "")
        many, required = each.kind is each.VAR_POSITIONAL, each.default is each.empty
        if each.kind is not each.KEYWORD_ONLY:
            meanings[each.name.lower()] = each
            required = required and (own or not many)
            params.append(
                click.Argument(
                    [each.name], type=convert, nargs=-1 if many else 1, required=required
                )
            )
            text += f"\n\n{each.name.upper()}: {about}" * bool(about)
        if each.kind is each.KEYWORD_ONLY or not (own or required or many):
            meanings[key := f"option_{len(params)}"] = each
            params.append(_option(each, key, convert, about, own))

    def build(**given: Any) -> Any:
        values = {
            meanings[key].name: value for key, value in given.items() if value not in (None, ())
        }
        bound = inspect.BoundArguments(signature, typing.cast(Any, values))
        if any(
            each.kind is each.VAR_POSITIONAL and values.get(each.name) for each in meanings.values()
        ):
            bound.apply_defaults()
        try:
            signature.bind(*bound.args, **bound.kwargs)
        except TypeError as error:
            raise UsageError(f"{name}: {error}") from None
        return function(*bound.args, **bound.kwargs)

    epilog = f"\b\nExample:\n{example}" if example else None
    return click.Command(name, params=params, callback=build, help=text, epilog=epilog)
