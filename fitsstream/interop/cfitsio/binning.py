"""`[bin ...]`: a table counted into a primary image."""

from __future__ import annotations

import re

from fitsstream import stages
from fitsstream.core.errors import UsageError
from fitsstream.keywords.selector import Term
from fitsstream.stream.stage import Stage


def binning(letter: str, text: str, table: Term) -> Stage:
    if letter:
        raise UsageError(f"[bin{letter}]: not supported: binning into a given type")
    axes, _, weight = (part.strip() for part in text.partition(";"))
    span = r"[-+.\deE:\s]*"
    if shared := re.fullmatch(rf"(?:\(([\w\s,]+)\)\s*=?)?\s*({span})", axes):
        pairs = [(name.strip(), shared[2]) for name in (shared[1] or "X,Y").split(",")]
    else:
        pairs = [item.partition("=")[::2] for item in axes.split(",")]
    names = r"\s*[A-Za-z_]\w*\s*"
    if not all(re.fullmatch(names, name) and re.fullmatch(span, limits) for name, limits in pairs):
        raise UsageError(f"[bin {text}]: not supported: binning by expressions, keywords or a file")
    if weight and not re.fullmatch(names, weight):
        raise UsageError(f"[bin {text}]: not supported: a weight that is not a column")
    items = [f"{name}={limits if ':' in limits else '::' + limits}" for name, limits in pairs]
    alone = stages.select(table) | stages.bin(*items, weight=weight or None, hdu=1)
    return alone | stages.select(1, promote=True)
