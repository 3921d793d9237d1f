"""A chain of stages in a text file: the words of a shell, over any lines, with # comments."""

from __future__ import annotations

import re

from fitsstream.core.errors import UsageError
from fitsstream.transports.text import read_text

# Word processors and web pages curl quotes, make dashes of hyphens, and have blanks of their own.
_PIECE = re.compile(
    r"""(?P<blank>\s+|\\[ \t]*\n)
    |['\u2018](?P<single>[^'\u2019]*)['\u2019]
    |["\u201c](?P<double>(?:[^"\u201d\\]|\\.)*)["\u201d]
    |\\(?P<escaped>[^\w.])
    |(?P<plain>[^\s'"\u2018\u201c\\]+|\\)""",
    re.VERBOSE | re.DOTALL,
)


class Word(str):
    """It knows where it stands."""

    path: str
    line: int


def words_in(path: str) -> list[Word]:
    text, at = read_text(path).replace("\xa0", " "), 0
    if "\0" in text:  # which no word of a shell can have
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UsageError(f"line {line}: a word cannot hold a NUL character", source=path)
    found: list[tuple[int, list[str]]] = []
    between = True
    while at < len(text):
        if between and text[at] == "#":
            at = (text + "\n").index("\n", at)
            continue
        line = text.count("\n", 0, at) + 1
        if (piece := _PIECE.match(text, at)) is None:
            raise UsageError(f"line {line}: this {text[at]} is never closed", source=path)
        kind, at = str(piece.lastgroup), piece.end()
        if between and kind != "blank":
            found.append((line, []))
        if not (between := kind == "blank"):
            found[-1][1].append(_as_meant(kind, piece[kind], opens=not found[-1][1]))
    words = []
    for line, pieces in found:
        words.append(word := Word("".join(pieces)))
        word.path, word.line = path, line
    return words


def _as_meant(kind: str, text: str, opens: bool) -> str:
    if kind == "double":
        return re.sub(r'\\(["\\$`])|\\\n', lambda match: match[1] or "", text)
    return re.sub(r"^[\u2013\u2014]-?(?=[a-z])", "--", text) if kind == "plain" and opens else text
