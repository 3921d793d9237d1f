"""What `lint-imports` cannot see: circles, imports by string, and second ways to wait."""

import ast
import graphlib
import importlib
import re
import tomllib

import pytest

from fitsstream.pipeline.formats import FORMATS
from tests.support import ROOT

PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "fitsstream").rglob("*.py")
}
SOURCES = {name: path.read_text() for name, path in PATHS.items()}
CONTRACTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
    "contracts"
]


def imported(source):
    """Wherever the statement stands: in a function, or for the type checker alone."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            whole = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in PATHS else node.module for name in whole)


def circle_in(sources):
    graph = {name: set(imported(source)) & set(sources) for name, source in sources.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def modules_with(pattern):
    found = (name for name, source in SOURCES.items() if re.search(pattern, source))
    return {name.removeprefix("fitsstream.") for name in found}


def test_no_files_import_each_other_in_a_circle():
    assert circle_in(SOURCES) is None
    hidden = {"fitsstream.core.card": "def f():\n    from fitsstream.core import header"}
    assert "fitsstream.core.header" in circle_in(SOURCES | hidden)


def test_only_the_table_of_formats_imports_another_floor_by_string():
    assert modules_with(r"import_module|__import__|spec_from_|\bexec\(") == {
        "pipeline.formats",
        "_lazy",  # a package's own submodules, which its TYPE_CHECKING block lists too
        "_moved",  # former paths, for users' programs
        "cli.main",  # its own commands
        "stream.plugins",  # users' modules
        "data.tiles.codecs",  # other libraries
        "transports.packing",  # likewise
    }
    floors = "|".join(path.name for path in (ROOT / "fitsstream").iterdir() if path.is_dir())
    named = modules_with(rf"""["']fitsstream\.(?:\{{|(?:{floors})\b)""")
    assert named == {"pipeline.formats", "cli.main", "stream.plugins"}  # the entry point group


@pytest.mark.parametrize("line", FORMATS, ids=lambda line: f"{line.use}-{line.module}")
def test_each_format_has_its_opener(line):
    assert callable(getattr(importlib.import_module(f"fitsstream.{line.module}"), line.function))


@pytest.mark.parametrize(
    ("pattern", "homes"),
    [
        (r"threading\.Thread|to_thread|run_in_executor|ThreadPool|aiofiles", {"runtime.pool"}),
        (r"class \w*Queue|SimpleQueue|memory_object_stream|asyncio\.Queue", {"runtime.queue"}),
        (
            r"(?<!class )\bHDUInput\(",
            {"hdu.walk", "hdu.tables.pushed_rows"},
        ),  # the latter: sinks
    ],
    ids=["threads", "queues", "loops over HDUs"],
)
def test_there_is_one_way(pattern, homes):
    assert modules_with(pattern) == homes


def test_the_linter_and_the_manual_have_every_floor_in_one_order():
    layers = [name for layer in CONTRACTS[0]["layers"] for name in layer.split(" | ")]
    assert set(layers) == {name.split(".")[1] for name in PATHS if name.count(".") > 1}
    assert not any("ignore_imports" in contract for contract in CONTRACTS)
    picture = (ROOT / "docs" / "architecture.md").read_text().partition("## Floors")[2]
    assert re.findall(r"\b(\w+)/ ", picture.split("```")[1]) == layers
