"""The manual's blocks run and print what it shows, and its links lead somewhere."""

import re

import numpy as np
import pytest
from PIL import Image

from fitsstream import stages
from tests.manual.blocks import LANGUAGES, PAGES, Step, pictures, run_page, shell_steps
from tests.manual.markdown import anchor
from tests.manual.outputs import refresh
from tests.support import ROOT

DOCS = ROOT / "docs"


def text_of(page):
    return page.read_text(encoding="utf-8")


def label(each):
    return each if isinstance(each, str) else each.relative_to(ROOT).as_posix()


def blurred(path):
    """So that another release of the fonts does not count as another picture."""
    with Image.open(path) as picture:
        return np.asarray(picture.convert("L").resize((30, 15), Image.Resampling.BOX), float)


WITH_CODE = [
    (page, language)
    for page in PAGES
    for language, (find, _) in LANGUAGES.items()
    if any(find(text_of(page)))
]


@pytest.mark.parametrize(("page", "language"), WITH_CODE, ids=label)
def test_blocks_print_and_draw_what_is_shown(page, language, demo, tmp_path):
    advice = f"if the new output is right, run: python -m tests.manual.outputs {label(page)}"
    for step, printed in run_page(page, language, demo, tmp_path):
        assert step.agrees_with(printed), f"{step.code}printed\n{printed}{advice}"
    for picture in pictures(page) if language == "shell" else ():
        assert np.abs(blurred(picture) - blurred(tmp_path / picture.name)).mean() < 3, advice


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("a 1.5\n", "a 1.5\n", True),
        ("a 1.5\n", "a 105\n", False),
        ("", "a warning\n", False),
        ("a\n", "a\nb\n", False),
        ("at ... MB/s\n", "at 3.1 MB/s\n", True),
        ("at ... MB/s\n", "at 3\n1 MB/s\n", False),
        ("a\n...\nz\n", "a\nb\nc\nz\n", True),
        ("a\n...\nz\n", "a\nb\n", False),
    ],
)
def test_only_dots_let_output_differ(shown, printed, agrees):
    assert Step("", shown).agrees_with(printed) is agrees


def test_stale_output_is_written_anew_and_a_failure_is_not(tmp_path):
    (demo := tmp_path / "demo").mkdir()
    page, text = tmp_path / "page.md", "```console\n$ echo \\\n  a\n{}\n$ echo bcd\nb...\n```\n"
    page.write_text(text.format("stale"))
    assert len(list(shell_steps(text))) == 2
    refresh(page, "shell", demo, tmp_path / "run")
    assert page.read_text() == text.format("a")
    page.write_text("```console\n$ false | cat\n```\n")
    with pytest.raises(AssertionError):
        refresh(page, "shell", demo, tmp_path / "run")


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`(?!\])", "", text_of(page), flags=re.DOTALL)
    for path, place in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        titles = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE) if place else [""]
        assert place in map(anchor, titles), path


def test_every_page_picture_example_and_stage_is_listed():
    contents, examples = text_of(DOCS / "index.md"), text_of(DOCS / "examples.md")
    names = {page.relative_to(DOCS).as_posix() for page in PAGES[1:]} - {"index.md"}
    assert [name for name in names if f"]({name}) |" not in contents] == []
    shown = {picture.resolve() for page in PAGES for picture in pictures(page)}
    assert shown == set((DOCS / "pictures").iterdir())
    assert max(picture.stat().st_size for picture in shown) < 50_000
    scripts = [each.name for each in (ROOT / "examples").glob("[a-z]*")]
    assert [name for name in scripts if f"(../examples/{name}" not in examples] == []
    overview = text_of(DOCS / "stages.md").partition("\n## ")[0].replace("-", "_")
    assert set(stages.__all__) <= set(re.findall(r"`(\w+)`", overview.partition("| To |")[2]))
