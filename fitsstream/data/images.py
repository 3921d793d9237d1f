"""Images: their scaling keywords, and slabs that say where they lie (FITS 3.0 section 3.3.2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import discard
from fitsstream.data.scaling import Array, Scaling
from fitsstream.data.schema import BITPIX_CODES, NUMBER_TYPES

MOST_AXES = 64  # numpy's limit


@dataclass(frozen=True, slots=True, eq=False)
class Slab:
    """A box of whole rows of an image, with as many axes as the image, in C order."""

    data: Array
    start: tuple[int, ...]
    """The index, from 0, of its first pixel in the whole array."""

    @property
    def index(self) -> tuple[slice, ...]:
        """Where it lies: `whole[slab.index]` is `slab.data`."""
        sizes = zip(self.start, self.data.shape, strict=True)
        return tuple(slice(first, first + size) for first, size in sizes)

    def __len__(self) -> int:
        return len(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.data, dtype, copy=copy)


def array_shape(axes: tuple[int, ...]) -> tuple[int, ...]:
    """NAXISn in C order. Past numpy's limit, axes of length 1 are left out."""
    return axes[::-1] if len(axes) <= MOST_AXES else tuple(n for n in axes[::-1] if n != 1) or (1,)


def image_scaling(header: Header, bitpix: int) -> Scaling:
    return Scaling.of(header, NUMBER_TYPES[BITPIX_CODES[bitpix]], "BSCALE", "BZERO", "BLANK")


def set_scaling(header: Header, scaling: Scaling) -> None:
    """Write BITPIX, BSCALE, BZERO and BLANK."""
    if scaling.stored.kind == "c":
        raise StageError("an image cannot hold complex values")
    header["BITPIX"] = 8 * scaling.stored.itemsize * (-1 if scaling.stored.kind == "f" else 1)
    discard(header, "BSCALE", "BZERO", "BLANK")
    if not scaling.is_plain:
        header["BSCALE"], header["BZERO"] = scaling.scale, scaling.zero
    if scaling.null is not None:
        header["BLANK"] = scaling.null


def image_header(axes: tuple[int, ...], scaling: Scaling) -> Header:
    """The header of an IMAGE extension with these axes, NAXIS1 first."""
    header = Header({"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": len(axes)})
    for n, size in enumerate(axes, 1):
        header[f"NAXIS{n}"] = size
    header["PCOUNT"], header["GCOUNT"] = 0, 1
    set_scaling(header, scaling)
    return header
