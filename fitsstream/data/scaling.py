"""Stored values and physical values (FITS 3.0 sections 4.4.2.5, 5.2.5 and 7.3.2).

Images, tables, heaps and groups all use physical = zero + scale * stored, and one stored integer
that means null.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fitsstream.core.errors import FormatError, StageError
from fitsstream.core.header import Header
from fitsstream.core.layout import OFFSET_TYPES
from fitsstream.core.lookup import integer, number

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]  # importing numpy.typing takes 1.5 ms
DType: TypeAlias = np.dtype[Any]


def split_nulls(values: Array) -> tuple[Array, Array | None]:
    """A plain array, and its mask if it has one. This spares plain arrays importing numpy.ma."""
    if not hasattr(values, "mask"):
        return values, None
    return np.ma.getdata(values), np.ma.getmaskarray(values)


def with_nulls(values: Array, nulls: Array | None) -> Array:
    """Mark nulls as users get them: NaN among floats, a mask on anything else."""
    if nulls is None:
        return values
    if values.dtype.kind in "fc":
        return np.where(nulls, np.nan, values).astype(values.dtype, copy=False)
    return np.ma.MaskedArray(values, np.broadcast_to(nulls, values.shape).copy())


def as_doubles(values: Array) -> Array:
    """Numbers in double precision, with NaN for nulls."""
    plain, nulls = split_nulls(values)
    with np.errstate(invalid="ignore"):  # signalling NaNs are data too
        return with_nulls(plain.astype(np.float64, copy=False), nulls)


def concatenate(arrays: list[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    masked = any(hasattr(each, "mask") for each in arrays)
    joined: Array = (np.ma.concatenate if masked else np.concatenate)(arrays)
    return joined


@dataclass(frozen=True, slots=True)
class Scaling:
    """Physical values are `zero + scale * stored`."""

    stored: DType
    """Big-endian, as in the file."""
    scale: float = 1
    zero: float = 0
    null: int | None = None

    @classmethod
    def of(cls, header: Header, stored: DType, scale: str, zero: str, null: str = "") -> Scaling:
        """Read the keywords of these names. Only integers have a null value."""
        factor = number(header, scale)
        blank = integer(header, null) if null and stored.kind in "iu" else None
        return cls(stored, 1 if factor is None else factor, number(header, zero) or 0, blank)

    @classmethod
    def for_type(cls, dtype: DType, nullable: bool = False) -> Scaling:
        """How to store values of a numpy type exactly. A null takes the value farthest from 0."""
        if dtype.kind in "fc":
            size = min(max(dtype.itemsize, 4), 8 if dtype.kind == "f" else 16)
            return cls(np.dtype(f">{dtype.kind}{size}"))
        if dtype.kind not in "iub":
            raise StageError(f"FITS has no type for values of {dtype}")
        stored = np.dtype("u1" if dtype.itemsize == 1 else f">i{dtype.itemsize}")
        zero = next((zero for (_, zero), name in OFFSET_TYPES.items() if name == dtype.name), 0)
        limits = np.iinfo(stored)
        null = limits.min if dtype.kind == "i" else limits.max
        return cls(stored, 1, zero, null if nullable else None)

    def avoiding(self, physical: Array, former: Scaling) -> Scaling:
        """With the null that such values had before, if one of them has the value of this one's."""
        if self.null is None or former.null is None or replace(former, null=self.null) != self:
            return self
        values, nulls = split_nulls(physical)
        taken = values == self.null + self.zero
        return former if (taken if nulls is None else taken & ~nulls).any() else self

    @property
    def is_plain(self) -> bool:
        return self.scale == 1 and not self.zero

    @property
    def _offset_type(self) -> str | None:
        if self.stored.kind not in "iu" or self.scale != 1 or not isinstance(self.zero, int):
            return None
        return OFFSET_TYPES.get((8 * self.stored.itemsize, self.zero))

    @property
    def dtype(self) -> DType:
        """The type of the physical values: integers wherever those are exact."""
        if self.is_plain:
            return self.stored.newbyteorder("=")
        if name := self._offset_type:
            return np.dtype(name)
        whole = self.scale == 1 and isinstance(self.zero, int) and abs(self.zero) < 2**62
        if whole and self.stored.kind in "iu":
            return np.dtype(np.int64)
        return np.dtype(np.complex128 if self.stored.kind == "c" else np.float64)

    def physical(self, stored: Array) -> Array:
        """A new, native array."""
        dtype = self.dtype
        if self.is_plain and self.null is None and stored.itemsize == dtype.itemsize:
            return stored.astype(dtype)
        with np.errstate(invalid="ignore", over="ignore"):  # signalling NaNs are data too
            values = stored.astype(dtype)
            if self._offset_type:
                values ^= dtype.type(self.zero)  # the cast wrapped, so only the top bit is wrong
            elif not self.is_plain:
                if self.scale != 1:
                    values *= self.scale
                values += self.zero
        nulls = None if self.null is None else stored == self.null
        if self.stored == ">i8" and dtype.kind == "i" and self.zero:
            wrapped = (values < stored) != (self.zero < 0)
            if (wrapped if nulls is None else wrapped & ~nulls).any():
                raise FormatError(f"a value plus its zero point of {self.zero} passes 64 bits")
        return with_nulls(values, nulls)

    def store(self, physical: Array) -> Array:
        """The stored values, rounded. A value that does not fit is an error, never wrapped."""
        values, nulls = split_nulls(physical)
        if values.dtype.kind not in ("biufc" if self.stored.kind == "c" else "biuf"):
            raise StageError(f"values of {values.dtype} cannot be stored as {self.dtype}")
        with np.errstate(all="ignore"):
            if self.stored.kind in "fc":
                return self._store_floats(values, nulls)
            return self._store_integers(values, nulls)

    def _store_floats(self, values: Array, nulls: Array | None) -> Array:
        scaled = values if self.is_plain else (values - np.float64(self.zero)) / self.scale
        stored = scaled.astype(self.stored, order="C")
        if nulls is not None:
            stored[nulls] = np.nan
        if scaled.itemsize > stored.itemsize and np.isinf(stored).any():
            self._refuse(values[np.isinf(stored) & np.isfinite(values)])
        return stored

    def _store_integers(self, values: Array, nulls: Array | None) -> Array:
        limits = np.iinfo(self.stored)
        if values.dtype.kind == "f":
            nulls = np.isnan(values) if nulls is None else nulls | np.isnan(values)
        if values.dtype.kind != "f" and self.scale == 1 and isinstance(self.zero, int):
            values = values.view(np.uint8) if values.dtype.kind == "b" else values
            judged, low, beyond = values, limits.min + self.zero, limits.max + 1 + self.zero
            unsigned = np.dtype(f"u{self.stored.itemsize}")
            scaled = values.astype(unsigned)
            if self.zero:
                scaled -= unsigned.type(self.zero % 2**limits.bits)
        else:
            judged = scaled = self._rounded(values)
            low, beyond = limits.min, limits.max + 1  # powers of two, so exact as floats
        # The extremes are quicker to find than each value that is outside. A NaN fails both.
        if judged.size and not (low <= judged.min() and judged.max() < beyond):
            outside = (judged < low) | (judged >= beyond)
            self._refuse(values[outside if nulls is None else outside & ~nulls])
        stored: Array = scaled.astype(self.stored, order="C")
        if self.null is not None and limits.min <= self.null <= limits.max:
            taken = stored == self.null
            if (clash := values[taken if nulls is None else taken & ~nulls]).size:
                raise StageError(f"the value {clash[0]} is also the one that marks nulls")
            if nulls is not None:
                stored[nulls] = self.null
        elif nulls is not None and nulls.any():
            raise StageError("there are nulls, but no TNULL or BLANK value to store them as")
        return stored

    def _rounded(self, values: Array) -> Array:
        if self.is_plain and values.dtype.kind == "f" and values.itemsize in (4, 8):
            return np.asarray(np.rint(values))
        scaled = np.asarray(values - np.float64(self.zero))
        if self.scale != 1:
            scaled /= self.scale
        return np.rint(scaled, out=scaled)

    def _refuse(self, values: Array) -> None:
        if values.size:
            name = self._offset_type or self.stored.name
            plain = self.is_plain or self._offset_type
            how = "" if plain else f" with scale {self.scale} and zero {self.zero}"
            raise StageError(f"the value {values[0]} does not fit {name}{how}")
