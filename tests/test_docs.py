"""The manual's `python` and `sh` blocks run, a page at a time, beside the demo's sample."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
