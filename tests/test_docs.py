"""The manual's `python` and `sh` blocks run, a page at a time, beside the demo's sample."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fitsstream import stages
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def run(command, folder):
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, timeout=100)
    assert done.returncode == 0, done.stderr.decode()


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    run(["sh", ROOT / "examples" / "demo.sh", folder], folder)
    return folder / "sample.fits.gz"


def blocks(page, language):
    """Blocks that need a server or a device are marked `console` or `py`, and are not run."""
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return "".join(block for block in found if not block.startswith(("make ", "pip ")))


@pytest.mark.parametrize(
    ("page", "language"),
    [(page, language) for page in PAGES for language in ("python", "sh") if blocks(page, language)],
    ids=lambda each: getattr(each, "name", each),
)
def test_code_blocks_run(page, language, sample, tmp_path):
    shutil.copy(sample, tmp_path)
    (tmp_path / "page").write_text(blocks(page, language))
    run(
        [sys.executable, "page"] if language == "python" else ["bash", "-eo", "pipefail", "page"],
        tmp_path,
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`(?!\])", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in titles]


def test_every_page_and_stage_is_listed():
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
    text = (ROOT / "docs" / "stages.md").read_text().replace("-", "_")
    assert [name for name in stages.__all__ if not re.search(rf"\| \[?`{name}\b", text)] == []
