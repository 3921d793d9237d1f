"""Markdown that reads the same on a code host and in MkDocs, from plain text."""

import re


def prose(text):
    """Each paragraph on one line, so that no word of it can start a list or a heading."""
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = [_escaped(plain) for plain in pieces[::2]]
    return "\n\n".join(" ".join(each.split()) for each in "".join(pieces).strip().split("\n\n"))


def _escaped(plain):
    plain = re.sub(r"([*\\])", r"\\\1", plain).replace("<", "&lt;")
    plain = re.sub(r"docs/(\w+\.md)", r"[\1](../\1)", plain)
    return re.sub(r"(?<![\w-])--[a-z][a-z-]*", r"`\g<0>`", plain)


def table(titles, rows):
    if not rows:
        return ""
    lines = [titles, ["---"] * len(titles), *rows]
    cells = ([cell.replace("|", r"\|").replace("\n\n", " ") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def fenced(language, text):
    return f"```{language}\n{text}\n```" if text else ""


def joined(*parts):
    return "\n\n".join(filter(None, parts))


def anchor(title):
    return re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
