"""Text that a spreadsheet would run as a formula, made inert by an apostrophe before it."""

from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fitsstream.data.scaling import Array
    from fitsstream.data.texts import Texts

# These start with a sign, but can name no function, cell or program.
_NUMBER = r"(?:\d++\.?\d*+|\.\d++)(?:[ED][-+]?\d++)?J?|INF(?:INITY)?|NAN"
_ANGLE = r"""\d[\d.: HDMS°'"]*+"""
_HARMLESS = rf" *+(?:[-+](?:{_NUMBER}|{_ANGLE})|[-+]++) *+\Z"
_FORMULA = re.compile(rf"\A(?=[\t\r]|\s*+[-+=@])(?!{_HARMLESS})", re.IGNORECASE)

made_inert = partial(_FORMULA.sub, "'")
"""The text of one cell, safe to open. It takes no Python step, so it can be mapped over rows."""


def may_be_formulas(texts: Texts) -> Array:
    """Which are worth showing to `made_inert`. A column of declinations has none."""
    first, second = texts.heads(2).T
    signed = (first == ord("+")) | (first == ord("-"))
    due = signed | (first <= 32) | (first > 127) | (first == ord("=")) | (first == ord("@"))
    if (angles := signed & (second - ord("0") < 10) & (texts.lengths > 1)).any():
        codes = texts[angles].padded()[:, 1:]
        plain = (codes - ord("0") < 11) | (codes == ord(".")) | (codes == 32) | (codes == 0)
        due[angles] = ~plain.all(axis=1)  # the colon comes next after the digits
    found: Array = due & (texts.lengths > 0)
    return found


def as_it_was(text: str) -> str:
    """A cell without the apostrophe that `made_inert` gave it, if it did."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text
