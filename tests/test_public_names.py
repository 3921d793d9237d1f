"""Public names are promises. public_names.txt may gain lines, and must never lose or change one.

`python -m tests.test_public_names` prints the list as it is now.
"""

import dataclasses
import importlib
import inspect
import subprocess
import sys

import click

from fitsstream.cli.chain import STAGE_NAMES, stage_command
from fitsstream.cli.main import fitsstream as command_line
from tests.support import ROOT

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


def parameters(name, function):
    for each in inspect.signature(function).parameters.values():
        if each.name != "self" and not each.name.startswith("_"):
            stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
            yield f"{name}({stars}{each.name}{'=' * (each.kind is each.KEYWORD_ONLY)})"


def members(name, cls):
    ours = [each for each in cls.__mro__ if each.__module__.startswith("fitsstream")]
    found = {key for each in ours for key in vars(each)}
    if dataclasses.is_dataclass(cls):
        found |= {field.name for field in dataclasses.fields(cls)}
    if "__init__" in found and cls.__name__ not in NOT_MADE_BY_USERS:
        yield from parameters(name, cls.__init__)
    for key in sorted(key for key in found - NOT_OFFERED if not key.startswith("_")):
        yield f"{name}.{key}"
        if inspect.isroutine(member := getattr(cls, key, None)):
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


def flags(name, command):
    yield name
    for option in command.params:
        yield from (f"{name} {flag}" for flag in option.opts if isinstance(option, click.Option))
    for each in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from flags(f"{name} {each}", command.get_command(None, each))


def public_names():
    stages = [line for name in STAGE_NAMES for line in flags(f"stage {name}", stage_command(name))]
    return [*python_names(), *flags("command fitsstream", command_line), *stages]


def test_the_list_is_true():
    assert public_names() == (ROOT / "tests" / "public_names.txt").read_text().splitlines()


def test_type_checkers_see_every_lazy_name():
    for package in PACKAGES:
        module = importlib.import_module(f"fitsstream{package}")
        lazy, source = getattr(module, "_HOMES", ()), inspect.getsource(module)
        assert [name for name in lazy if f"import {name} as {name}\n" not in source] == []


def test_importing_the_package_imports_nothing_heavy():
    script = "import sys, fitsstream, fitsstream.stages, fitsstream.interop; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert {"numpy", "anyio", "click", "asyncio"}.isdisjoint(done.stdout.split())


if __name__ == "__main__":
    print("\n".join(public_names()))
