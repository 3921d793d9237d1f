"""The keywords that give an HDU its shape."""

from __future__ import annotations

import re

# Changing one of these changes where the data lies, or how its bytes are cut into values.
STRUCTURAL = (
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|PCOUNT|GCOUNT|GROUPS|EXTEND|END|CONTINUE"
    r"|TFIELDS|TFORM\d+|TBCOL\d+|THEAP"
    r"|ZIMAGE|ZTABLE|ZCMPTYPE|ZBITPIX|ZNAXIS\d*|ZTILE\d+|ZTILELEN|ZFORM\d+|ZCTYP\d+|ZPCOUNT"
)


def is_structural(keyword: str) -> bool:
    return re.fullmatch(STRUCTURAL, keyword) is not None
