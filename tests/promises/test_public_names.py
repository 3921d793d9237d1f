"""Public names are promises. No line of released.txt or of paths.txt may ever change."""

import importlib
import inspect
import re
import subprocess
import sys

import pytest

from tests.promises.offer import PACKAGES, as_needed, listed, offer


def test_everything_that_was_released_is_still_offered():
    offered = {*offer(), *map(as_needed, offer())}
    assert [line for line in listed("released.txt") if line not in offered] == []


def test_everything_else_was_added_on_purpose():
    released = set(listed("released.txt"))
    assert [line for line in offer() if line not in released] == listed("added.txt")


def test_nothing_released_has_gained_an_argument_that_must_be_given():
    released = set(listed("released.txt"))
    needed = [line for line in listed("added.txt") if "!" in line]
    assert [line for line in needed if re.split(r"\(| [-#]", line)[0] in released] == []


@pytest.mark.parametrize("line", listed("paths.txt"))
def test_a_name_can_be_imported_from_where_it_was_defined(line):
    """Tracebacks, help() and pickles give that module, so programs have it too."""
    module, *names = line.split()
    for name in names:
        value = getattr(importlib.import_module(module), name)
        assert value is getattr(importlib.import_module(value.__module__), name)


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
