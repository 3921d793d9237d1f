"""The reference for Python, from signatures and docstrings."""

import ast
import enum
import importlib
import inspect
import re
import textwrap
import typing
from collections.abc import MutableMapping

from tests.manual.markdown import anchor, fenced, joined, prose, table
from tests.promises.offer import NOT_MADE_BY_USERS, NOT_OFFERED, PACKAGES, is_ours

INTRODUCTION = """\
Every public name, but for the [stages](stages.md). [Pipelines in Python](../python.md) and
[Reading and writing data](../data.md) show them at work. A *sink* is a destination, and a *batch*
is some rows of a table; [other words](../glossary.md) have a page of their own."""


def signature(name, function, types=True):
    """As it is written in the source, on one line if it fits."""
    words, starred = [], False
    for each in inspect.signature(function).parameters.values():
        if each.name in ("self", "cls") or each.name.startswith("_"):
            continue
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.kind is each.KEYWORD_ONLY and not starred:
            words.append("*")
        starred |= each.kind in (each.VAR_POSITIONAL, each.KEYWORD_ONLY)
        typed = types and isinstance(each.annotation, str)
        word = stars + each.name + (f": {each.annotation}" if typed else "")
        if each.default is not each.empty:
            word += (" = " if typed else "=") + repr(each.default).replace("<factory>", "...")
        words.append(word)
    name = f"await {name}" if inspect.iscoroutinefunction(function) else name
    result = inspect.signature(function).return_annotation
    end = f") -> {result}" if types and isinstance(result, str) and result != "None" else ")"
    line = f"{name}({', '.join(words)}{end}"
    if len(line) <= 88 or not types:
        return line
    return f"{name}(\n" + "".join(f"    {word},\n" for word in words) + end


def docstring(thing):
    """Its description, what it says of each argument, and its example."""
    whole = inspect.cleandoc(thing.__doc__ or "")
    text, *rest = re.split(r"(?m)^(Args|Example)s?:\n", whole + "\n")
    parts = {name: textwrap.dedent(body) for name, body in zip(rest[::2], rest[1::2], strict=True)}
    arguments = re.findall(r"(?m)^(\w+): (.*(?:\n .*)*)", parts.get("Args", ""))
    return prose(text), {name: prose(about) for name, about in arguments}, parts.get("Example", "")


def _described(thing):
    text, arguments, _ = docstring(thing)
    rows = [(f"`{name}`", about) for name, about in arguments.items()]
    return joined(text, table(["Argument", "Meaning"], rows))


def _attributes(cls):
    """Only the source has the text that stands under an attribute."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
    for node, below in zip(definition.body, [*definition.body[1:], None], strict=True):
        about = below.value.value if isinstance(below, ast.Expr) else ""
        if isinstance(node, ast.AnnAssign):
            yield node.target.id, f"{node.target.id}: {ast.unparse(node.annotation)}", prose(about)
        elif isinstance(node, ast.Assign) and issubclass(cls, enum.Enum):
            yield node.targets[0].id, ast.unparse(node), prose(about)


def _members(cls, documented):
    """Its own, and those of any base that has no entry."""
    found = {}
    bases = [base for base in cls.__mro__[1:] if is_ours(base)]
    covered = {each for base in bases if base in documented for each in base.__mro__}
    for owner in [*(base for base in reversed(bases) if base not in covered), cls]:
        found |= {name: (form, about) for name, form, about in _attributes(owner)}
        for name in vars(owner):
            member = getattr(cls, name, None)
            if isinstance(member, property):
                kind = member.fget.__annotations__.get("return")
                found[name] = f"{name}: {kind}" if kind else name, docstring(member)[0]
            elif inspect.isfunction(member) or inspect.ismethod(member):
                text, arguments, _ = docstring(member)
                text += "".join(f" `{key}`: {about}" for key, about in arguments.items())
                found[name] = signature(name, member, types=False), text
    hidden = NOT_OFFERED | {name for base in covered for name in vars(base)}
    if issubclass(cls, dict):  # a Batch has these only to refuse them
        hidden |= set(vars(MutableMapping))
    return [
        (f"`{form}`", about)
        for name, (form, about) in found.items()
        if name not in hidden and not name.startswith("_")
    ]


def _entry(name, thing, documented):
    if inspect.isfunction(thing):
        return joined(fenced("py", signature(name, thing)), _described(thing))
    if not inspect.isclass(thing):
        kinds = ", ".join(f"`{each.__name__}`" for each in typing.get_args(thing))
        return f"Any of {kinds}."
    is_made = not (
        name in NOT_MADE_BY_USERS
        or inspect.isabstract(thing)
        or issubclass(thing, enum.Enum)
        or (issubclass(thing, Exception) and name != "FitsError")
    )
    bases = [each for each in thing.__bases__ if each in documented or issubclass(each, Exception)]
    members = _members(thing, documented)
    plain = ", ".join(form for form, about in members if not about)
    return joined(
        fenced("py", signature(name, thing)) if is_made else "",
        _described(thing),
        f"A kind of {' and '.join(f'`{each.__name__}`' for each in bases)}." if bases else "",
        table(["Member", "Meaning"], [row for row in members if row[1]]),
        f"It {'also ' * any(row[1] for row in members)}has {plain}." if plain else "",
    )


def page():
    modules = [importlib.import_module(f"fitsstream{p}") for p in PACKAGES if p != ".stages"]
    public = {
        module.__name__: {
            name: getattr(module, name) for name in sorted(module.__all__, key=_alphabet)
        }
        for module in modules
    }
    documented = [thing for names in public.values() for thing in names.values()]
    contents, entries, seen = [], [], []
    for package, names in public.items():
        entries.append(f"## {package}")
        links = []
        for name, thing in names.items():
            # `Stage` and `stage` would have one anchor.
            title = f"{name} (decorator)" if name == "stage" else name
            title = f"{name} (function)" if anchor(title) in seen else title
            seen.append(anchor(title))
            links.append(f"[`{name}`](#{anchor(title)})")
            entries += [f"### {title}", _entry(name, thing, documented)]
        contents.append((f"`{package}`", ", ".join(links)))
    return joined(
        "# Python reference", INTRODUCTION, table(["Import from", "Names"], contents), *entries
    )


def _alphabet(name):
    return name.lower(), name
