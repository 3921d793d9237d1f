"""The numbers of the machine that wrote an AIPS table, which are "in the appropriate binary form
for the local computer" (AIPS Memo 32, section 14.1).

Each method takes bytes as an array with one row for each value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

ByteOrder: TypeAlias = Literal["big", "little"]
Cells: TypeAlias = NDArray[np.uint8]


@dataclass(frozen=True, slots=True)
class Machine:
    byte_order: ByteOrder
    vax: bool

    def _view(self, cells: Cells, code: str) -> NDArray[Any]:
        order = ">" if self.byte_order == "big" else "<"
        return np.ascontiguousarray(cells).view(order + code)

    def integers(self, cells: Cells) -> NDArray[Any]:
        return self._view(cells, f"i{cells.shape[1]}")[:, 0]

    def floats(self, cells: Cells) -> NDArray[Any]:
        size = cells.shape[1]
        if not self.vax:
            return self._view(cells, f"f{size}")[:, 0]
        # F and D floating: 16-bit words, the most significant first, of a sign, 8 bits of exponent
        # in excess 128, and a fraction from 0.5 to 1 without its first bit.
        bits = self._view(cells, "u2").astype(">u2").view(f">u{size}")[:, 0].astype(np.uint64)
        width = 8 * size - 9
        negative, exponent = bits >> (width + 8) == 1, (bits >> width & 0xFF).astype(np.int32)
        fraction = (bits & (1 << width) - 1 | 1 << width).astype(np.int64).astype(np.float64)
        values = np.ldexp(np.where(negative, -fraction, fraction), exponent - 129 - width)
        # With exponent 0 the number is zero or, if it has a sign, the reserved operand.
        return np.where(exponent == 0, np.where(negative, np.nan, 0), values).astype(f"f{size}")

    def logicals(self, cells: Cells) -> NDArray[np.bool_]:
        words = self.integers(cells)
        truth: NDArray[np.bool_] = (words & 1 if self.vax else words) != 0  # VAX Fortran's rule
        return truth

    def bits(self, cells: Cells, count: int) -> Cells:
        """The bits of each row, in their order. AIPS fills a word from its lowest bit."""
        little = self._view(cells, "u2").astype("<u2").view(np.uint8)
        return np.unpackbits(little, axis=1, count=count, bitorder="little")
