"""The pages that are made from the code. `python -m tests.manual.reference` writes them anew."""

from tests.keywords import manual as keywords
from tests.manual import python_reference, shell_reference
from tests.support import ROOT

NOTE = "<!-- Made from the code by `python -m tests.manual.reference`. Edit the code. -->"
PAGES = {
    "reference/commands.md": lambda: f"{shell_reference.commands_page()}\n\n{NOTE}\n",
    "reference/stages.md": lambda: f"{shell_reference.stages_page()}\n\n{NOTE}\n",
    "reference/python.md": lambda: f"{python_reference.page()}\n\n{NOTE}\n",
    "keywords.md": keywords.page,
}

if __name__ == "__main__":
    for name, make in PAGES.items():
        (ROOT / "docs" / name).write_text(make(), encoding="utf-8")
