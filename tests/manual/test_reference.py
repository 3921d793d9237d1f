import importlib
import re

import pytest

from tests.manual.markdown import prose, table
from tests.manual.reference import PAGES
from tests.promises.offer import PACKAGES, offer
from tests.support import ROOT


def written(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PAGES)
def test_the_page_says_what_the_code_does(name):
    assert written(name) == PAGES[name](), "run: python -m tests.manual.reference"


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_an_entry(package):
    page = written("reference/stages.md" if package == ".stages" else "reference/python.md")
    entries = re.findall(r"(?m)^##+ (\w+)", page.replace("-", "_"))
    assert set(importlib.import_module(f"fitsstream{package}").__all__) <= set(entries)


def test_every_option_is_under_its_command_or_stage():
    pattern = r"(?m)^(command|stage) (?:fitsstream )?(\w[\w -]*?) (--[\w-]+)"
    found = re.findall(pattern, "\n".join(offer()))
    assert len(found) > 100
    for kind, name, flag in found:
        if flag not in ("--version", "--line"):  # the latter is hidden, for the shells alone
            entry = written(f"reference/{kind}s.md").split(f"\n## {name}\n")[1].split("\n## ")[0]
            assert flag in entry, name


def test_plain_text_does_not_become_markup():
    text = prose("Takes * and\n  <b>, `a*b` or --hdu.\n\n#N | more\n")
    assert text == "Takes \\* and &lt;b>, `a*b` or `--hdu`.\n\n#N | more"
    assert table(["A"], [["a|b\n\nc"]]).endswith("\n| a\\|b c |")
