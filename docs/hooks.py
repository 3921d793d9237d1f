"""Lets MkDocs build pages that are written to be read on a code host too."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_config(config):
    """The tables of index.md are the navigation."""
    _, *parts = re.split(r"(?m)^## (.*)\n", (ROOT / "docs/index.md").read_text(encoding="utf-8"))
    config.nav = [{"Contents": "index.md"}]
    for heading, body in zip(parts[::2], parts[1::2], strict=True):
        rows = re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\) \|", body)
        config.nav.append({heading: [{title: path} for title, path in rows]})


def on_files(files, config):
    """The examples lie outside docs/, and the site gets a copy."""
    for path in sorted((ROOT / "examples").rglob("*")):
        if path.suffix in (".py", ".sh", ".toml"):
            name = path.relative_to(ROOT).as_posix()
            files.append(File.generated(config, name, abs_src_path=str(path)))


def on_page_markdown(markdown, **_):
    """In code in a table, a code host needs a backslash before a bar, and MkDocs would show it."""

    def unescaped(row):
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"(?m)^\|.*", unescaped, markdown).replace("../examples/", "examples/")
