"""What the package offers, a fact a line: names, signatures, commands and flags.

`python -m tests.promises.offer` prints the lines that released.txt lacks, for added.txt.
"""

import dataclasses
import enum
import importlib
import inspect
import re
from collections.abc import MutableMapping
from pathlib import Path

import click

from fitsstream.cli.catalogue import STAGE_NAMES, stage_command
from fitsstream.cli.main import fitsstream as command_line

PACKAGES = ["", ".stages", ".interop", ".service", ".tape", ".verify"]
# Members and constructors that the package needs across modules, and the manual does not offer.
NOT_OFFERED = {"locate", "as_error", "inches"}
NOT_MADE_BY_USERS = {
    "Pipeline",
    "Stage",
    "EventStream",
    "HDU",
    "AsyncHDU",
    "Batch",
    "BadBlockError",
}
PROTOCOLS = {
    f"__{name}__"
    for names in (
        "iter next aiter anext enter exit aenter aexit or len array arrow_c_stream",
        "getitem setitem delitem contains",
    )
    for name in names.split()
} | {"_repr_html_"}


def listed(name):
    return (Path(__file__).parent / name).read_text().splitlines()


def as_needed(line):
    """A parameter that was needed may gain a default."""
    if re.fullmatch(r"stage \S+ #\d+ \w+", line):
        return f"{line}!"
    return re.sub(r"(\(.*?)=.*\)$", r"\1!)", line)


def is_ours(cls):
    return cls.__module__.startswith("fitsstream")


def parameters(name, function):
    """`#N` is the place of one that can be given by position, and `!` marks one that is needed."""
    if inspect.iscoroutinefunction(function):
        yield f"{name} is async"
    given = inspect.signature(function).parameters.values()
    public = [each for each in given if each.name != "self" and not each.name.startswith("_")]
    for place, each in enumerate(public):
        if stars := {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind):
            yield f"{name}({stars}{each.name})"
            continue
        position = "" if each.kind is each.KEYWORD_ONLY else f"#{place} "
        default = "!" if each.default is each.empty else f"={each.default!r}"
        yield f"{name}({position}{each.name}{default})"


def members(name, cls):
    for base in cls.__mro__[1:] if issubclass(cls, Exception) else ():
        yield f"{name} is a {base.__name__}"
    found = {key for each in filter(is_ours, cls.__mro__) for key in vars(each)}
    if issubclass(cls, dict):  # a Batch has these only to refuse them
        found -= set(vars(MutableMapping))
    if dataclasses.is_dataclass(cls):
        found |= {field.name for field in dataclasses.fields(cls)}
    if "__init__" in found and cls.__name__ not in NOT_MADE_BY_USERS:
        yield from parameters(name, cls.__init__)
    for key in sorted(found - NOT_OFFERED):
        member = getattr(cls, key, None)
        if key in PROTOCOLS or not key.startswith("_"):
            yield f"{name}.{key}" + (
                f" is {member.value!r}" if isinstance(member, enum.Enum) else ""
            )
        if inspect.isroutine(member) and not key.startswith("_"):
            yield from parameters(f"{name}.{key}", member)


def python_names():
    for package in PACKAGES:
        module = importlib.import_module(f"fitsstream{package}")
        for key in sorted(module.__all__):
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            yield name
            if inspect.isclass(value):
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from parameters(name, value)


def words(name, command):
    yield name
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for place, each in enumerate(arguments):
        yield f"{name} #{place} {each.type.name}{'...' * (each.nargs < 0)}{'!' * each.required}"
    for option in (each for each in command.params if isinstance(each, click.Option)):
        value = "" if option.is_flag else f" {option.type.name}{'...' * option.multiple}"
        default = f"={option.default}" if type(option.default) in (str, int, float) else ""
        for flag in (*option.opts, *option.secondary_opts):
            yield f"{name} {flag}{value}{default}{'!' * option.required}"
            yield from (f"{name} {flag} {each}" for each in getattr(option.type, "choices", ()))
    for each in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from words(f"{name} {each}", command.get_command(None, each))


def offer():
    stages = [line for name in STAGE_NAMES for line in words(f"stage {name}", stage_command(name))]
    return [*python_names(), *words("command fitsstream", command_line), *stages]


if __name__ == "__main__":
    released = set(listed("released.txt"))
    print(*(line + "\n" for line in offer() if line not in released), sep="", end="")
