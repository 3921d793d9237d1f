"""Arrow columns as the columns of a binary table, and the header that describes them.

FITS must know the width of text and the value that marks a null before the first row, and an
Arrow schema gives neither. So such columns are surveyed first, and nothing is cut or guessed.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fitsstream.core.errors import FormatError, StageError, needs_extra
from fitsstream.core.header import Header
from fitsstream.core.layout import Kind
from fitsstream.core.lookup import declare_long_strings, discard
from fitsstream.core.tform import BinaryForm, binary_form
from fitsstream.data.binary_forms import groups_header, primary_of_groups
from fitsstream.data.display import column_keys
from fitsstream.data.encode import (
    Values,
    describe,
    finish_header,
    set_column_cards,
    table_header,
)
from fitsstream.data.ragged import Ragged, elements, offsets_of
from fitsstream.data.scaling import Array, Scaling, split_nulls, with_nulls
from fitsstream.data.schema import Column, Schema
from fitsstream.interop.arrow.tables import COMPLEX_PARTS, UNIT_KEY, arrow_schema, stored_header
from fitsstream.keywords.columns import ColumnsChanged
from fitsstream.keywords.structure import is_structural
from fitsstream.keywords.table import made_true
from fitsstream.keywords.values import add_keywords, changed

with needs_extra("arrow", "Arrow or Parquet"):
    import pyarrow as pa

_OF_THE_STORAGE = r"T(?:NULL|SCAL|ZERO|DIM)\d+"
_LONGEST_NAME = 68  # one card's worth; fitsverify hangs on a TTYPE that is continued
_LISTS = (pa.ListType, pa.LargeListType, pa.ListViewType, pa.LargeListViewType)


def column_values(array: pa.Array) -> Values:
    """An Arrow column as fitsstream's arrays. TypeError means that FITS has nothing like it."""
    array, shape = _plain(array), [len(array)]
    if isinstance(array.type, _LISTS):
        flat = _numpy(_plain(array.flatten()))
        if flat.dtype.kind == "T":
            raise TypeError(array.type)
        return Ragged(flat, offsets_of(array.value_lengths().fill_null(0).to_numpy()))
    while pa.types.is_fixed_size_list(array.type):
        shape.append(size := array.type.list_size)
        inner = array.values.slice(array.offset * size, len(array) * size)
        if array.null_count:  # a null cell is a cell of nulls
            nulls = np.repeat(array.is_null().to_numpy(zero_copy_only=False), size)
            inner = inner.take(pa.array(np.arange(len(inner)), mask=nulls))
        array = _plain(inner)
    return _numpy(array).reshape(shape)


def _plain(array: pa.Array) -> pa.Array:
    """The same values in the one type that stands here for their family."""
    kind, types = array.type, pa.types
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(array.storage)
    if types.is_dictionary(kind):
        return _plain(array.dictionary).take(array.indices)
    if types.is_timestamp(kind):  # section 4.4.2.1, in UTC
        from pyarrow import compute

        naive = array.cast(pa.timestamp(kind.unit))
        return _plain(compute.strftime(naive, "%Y-%m-%dT%H:%M:%S"))
    if any(test(kind) for test in (types.is_string, types.is_string_view, types.is_date)):
        return array.cast(pa.large_string())
    if types.is_decimal(kind):
        return array.cast(pa.float64() if kind.scale else pa.int64())
    if types.is_float16(kind):
        return array.cast(pa.float32())
    return array.cast(pa.bool_()) if types.is_null(kind) else array


def _numpy(flat: pa.Array) -> Array:
    kind, types = flat.type, pa.types
    values: Array
    if types.is_large_string(kind):
        values = flat.fill_null("").to_numpy(zero_copy_only=False).astype(np.dtypes.StringDType())
    elif types.is_floating(kind):
        values = flat.to_numpy(zero_copy_only=False)
    elif types.is_integer(kind) or types.is_boolean(kind):
        nulls = flat.is_null().to_numpy(zero_copy_only=False) if flat.null_count else None
        filled = flat if nulls is None else flat.fill_null(pa.scalar(0).cast(kind))
        values = with_nulls(filled.to_numpy(zero_copy_only=False), nulls)
    elif _is_complex(kind):
        parts = np.stack(list(map(_numpy, flat.flatten())), axis=1)
        values = parts.view(f"c{2 * parts.itemsize}")[:, 0]
    else:
        raise TypeError(kind)
    return values


def _is_complex(kind: pa.DataType) -> bool:
    return (
        pa.types.is_struct(kind)
        and tuple(part.name for part in kind) == COMPLEX_PARTS
        and all(part.type in (pa.float32(), pa.float64()) for part in kind)
    )


class Incoming:
    """One Arrow column on its way in. `old` is the FITS column that it still is, if any."""

    def __init__(self, field: pa.Field, old: Column | None) -> None:
        self.field = field
        self._old = old
        if old is None and len(field.name) > _LONGEST_NAME:
            raise StageError(f"{field.name} is longer than the {_LONGEST_NAME} characters of TTYPE")
        try:
            sample = column_values(pa.nulls(0, field.type))
        except TypeError:
            raise StageError(f"{field.name}: FITS has no column for {field.type}") from None
        self._ragged = isinstance(sample, Ragged)
        self._shape = () if isinstance(sample, Ragged) else sample.shape[1:]
        self._dtype = dtype = elements(sample).dtype
        self._longest = 0  # of its strings or lists
        self._has_nulls = False
        self.has_illegal_text = False
        """Text from a FITS file that broke section 7.3.3.1 goes back as it was, in UTF-8."""
        self._spare = self._null_candidates() if dtype.kind in "iu" else []

    def _null_candidates(self) -> list[int]:
        limits, old = np.iinfo(self._dtype), self._old
        ends = [limits.min, limits.max] if limits.min else [limits.max, limits.min]
        if old is None or old.scaling is None or old.scaling.null is None:
            return ends
        self._has_nulls = True  # TNULL stays, used or not
        former = old.scaling.null + int(old.scaling.zero)
        return [former, *ends] if limits.min <= former <= limits.max else ends

    @property
    def _was_empty(self) -> bool:
        """Whether its lists stand for a field of no width."""
        return self._ragged and self._old is not None and not self._old.in_heap

    @property
    def _was_bits(self) -> bool:
        return self._old is not None and self._old.code == "X"

    @property
    def needs_survey(self) -> bool:
        nullable = self.field.nullable or self._has_nulls or self._ragged or bool(self._shape)
        kind = self._dtype.kind
        return kind == "T" or (kind in "iu" and nullable) or self._was_empty or self._was_bits

    def survey(self, column: Values) -> None:
        values, nulls = split_nulls(elements(column))
        self._has_nulls |= nulls is not None
        if self._dtype.kind == "T" and self._old is not None:
            joined = "".join(values.reshape(-1).tolist())
            if not (joined.isascii() and joined.isprintable()):
                self.has_illegal_text, values = True, np.strings.encode(values)
        if isinstance(column, Ragged) or self._dtype.kind == "T":
            lengths = column.lengths if isinstance(column, Ragged) else np.strings.str_len(values)
            self._longest = max(self._longest, int(lengths.max(initial=0)))
        if self._spare:
            known = values if nulls is None else values[~nulls]
            self._spare = [value for value in self._spare if not (known == value).any()]

    def describe(self, header: Header, n: int) -> None:
        """Write the keywords of column `n`, once the survey is over."""
        old, dtype, null = self._old, self._dtype, None
        if dtype.kind == "T" and not (old and old.in_heap):
            dtype = np.dtype(f"U{max(1, self._longest, old.shape[-1] if old else 0)}")
        elif dtype.kind in "iu" and self._has_nulls:
            dtype, null = self._room_for_nulls()
        if self._was_empty and not self._longest:
            assert old is not None
            self._ragged, self._shape = False, old.shape
        flat = np.zeros(0, dtype)
        sample = Ragged(flat, np.zeros(1)) if self._ragged else flat.reshape(0, *self._shape)
        bits = ("PX" if self._ragged else "X") if self._was_bits and not self._has_nulls else None
        describe(header, n, old.name if old else self.field.name, sample, bits)
        unit = (self.field.metadata or {}).get(UNIT_KEY, b"").decode(errors="replace")
        set_column_cards(header, n, {"TNULL": null, "TUNIT": unit or None})

    def _room_for_nulls(self) -> tuple[np.dtype[np.generic], int]:
        """The type to store, and a stored value that no row has."""
        if self._spare:
            return self._dtype, self._spare[0] - int(Scaling.for_type(self._dtype).zero)
        if self._dtype.itemsize == 8:
            problem = "has nulls and both the least and the greatest 64-bit value"
            raise StageError(f"{self.field.name} {problem}, so nothing is left to mark a null")
        wider = np.iinfo(f"i{2 * self._dtype.itemsize}")
        return wider.dtype, wider.min

    def for_encoder(self, column: Column) -> Column:
        """The described column; as one of bytes if its text would be refused."""
        if not self.has_illegal_text:
            return column
        assert isinstance(column.form, BinaryForm)
        return replace(column, form=replace(column.form, code="B"), scaling=Scaling(np.dtype("u1")))

    def stored(self, values: Values, column: Column) -> Values:
        """The values in the form that the encoder takes for this column."""
        if isinstance(values, Ragged):
            return values if self._ragged else values.values.reshape(len(values), *self._shape)
        if not self.has_illegal_text:
            return values
        if not column.in_heap:
            encoded = np.strings.encode(values).astype(f"S{column.shape[-1]}")
            return encoded[..., None].view(np.uint8)
        texts = list(map(str.encode, values.tolist()))
        sizes = np.fromiter(map(len, texts), np.int64, len(texts))
        return Ragged(np.frombuffer(b"".join(texts), np.uint8), offsets_of(sizes))


class IncomingTable:
    """The columns of an Arrow schema, matched by name with those of the header in its metadata."""

    def __init__(self, schema: pa.Schema) -> None:
        self._header = stored_header(schema)
        self._old: dict[str, Column] = {}
        types = {}
        if self._header is not None:
            try:
                former = Schema.of(self._header)
                types = {field.name: field.type for field in arrow_schema(former, self._header)}
            except (FormatError, IndexError) as error:
                raise FormatError(f"the metadata holds no table's header: {error}") from None
            self._old = dict(zip(column_keys(former), former.columns, strict=True))
            if former.kind is Kind.GROUPS:
                keywords = primary_of_groups(self._header)
                discard(keywords, "BLOCKED")  # only a primary may have it
                self._header = add_keywords(groups_header(self._header, former), keywords)
        self.columns = [
            Incoming(field, self._old[field.name] if types.get(field.name) == field.type else None)
            for field in schema
        ]

    def header(self, warn: Callable[[str, str], None]) -> Header:
        """The header of the binary table, with no rows yet."""
        header = table_header([])
        olds = [self._old.get(column.field.name) for column in self.columns]
        kept = Header()
        if self._header is not None:
            change = ColumnsChanged(
                [old.number if old else None for old in olds],
                replaced={n for n, each in enumerate(self.columns, 1) if not each._old},
            )
            kept = made_true(changed(self._header), change, warn)
        for card in kept.cards:
            if not (is_structural(card.keyword) or re.fullmatch(_OF_THE_STORAGE, card.keyword)):
                header.append(card)
        for n, (column, old) in enumerate(zip(self.columns, olds, strict=True), 1):
            column.describe(header, n)
            if old and old.in_heap:  # it is not applied to the values, so it is still true
                set_column_cards(header, n, {"TDIM": kept.get(f"TDIM{n}")})
            elif old and old.substring and binary_form(header[f"TFORM{n}"]) == old.form:
                header[f"TFORM{n}"] = kept[f"TFORM{n}"]  # which says how its text is divided
            if old and old.display[:1] in tuple("IBOZ") and column._dtype.kind == "f":
                discard(header, f"TDISP{n}")  # it suited the integers that were scaled
        finish_header(header, len(self.columns))
        declare_long_strings(header)
        return header
