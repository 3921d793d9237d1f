"""Text that a spreadsheet would run as a formula, made inert by an apostrophe before it."""

from __future__ import annotations

import re
from functools import partial

# These start with a sign, but can name no function, cell or program.
_NUMBER = r"(?:\d++\.?\d*+|\.\d++)(?:[ED][-+]?\d++)?J?|INF(?:INITY)?|NAN"
_ANGLE = r"""\d[\d.: HDMS°'"]*+"""
_HARMLESS = rf" *+(?:[-+](?:{_NUMBER}|{_ANGLE})|[-+]++) *+\Z"
_FORMULA = re.compile(rf"\A(?=[\t\r]|\s*+[-+=@])(?!{_HARMLESS})", re.IGNORECASE)

made_inert = partial(_FORMULA.sub, "'")
"""The text of one cell, safe to open. It takes no Python step, so it can be mapped over rows."""
