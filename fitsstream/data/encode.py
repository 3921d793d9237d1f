"""Arrays as the fields of a table: the keywords that describe them, and their bytes.

The header is the one source of truth. `describe` writes a column's keywords from a sample of its
values; `encode_rows` then stores any batch by the Schema of that header.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from fitsstream.core.card import require_ascii
from fitsstream.core.errors import CardError, StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.core.tform import MAX_COLUMNS, AsciiForm, BinaryForm, ascii_form, binary_form
from fitsstream.data.batch import NO_HEAP, Batch, Rows
from fitsstream.data.ragged import Ragged, elements, offsets_of
from fitsstream.data.scaling import Array, Scaling, split_nulls
from fitsstream.data.schema import NUMBER_TYPES, Column, Schema

Values: TypeAlias = Array | Ragged

_CODES = {dtype: code for code, dtype in NUMBER_TYPES.items()}
_TEXT = "SUT"  # numpy's kinds: bytes, fixed-width str, and variable-width str


def as_values(given: Any) -> Values:
    """A column as an array, or as a Ragged where the rows are arrays of their own lengths."""
    if isinstance(given, Ragged):
        return given
    if isinstance(given, list | tuple) and given and isinstance(given[0], np.ndarray | list):
        return Ragged.from_arrays(given)
    values = given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
    if values.ndim == 0:
        raise StageError("a column needs one value for each row, not a single value")
    if values.dtype.kind != "O":
        return values
    if all(map(str.__instancecheck__, values.flat)):
        return values.astype(np.dtypes.StringDType())
    ragged = Ragged.from_arrays(values)
    if ragged.values.dtype.kind == "U":  # astropy gives variable-length text letter by letter
        letters = Ragged(np.where(ragged.values == "", " ", ragged.values), ragged.offsets)
        return np.array(list(map("".join, letters.tolist())), np.dtypes.StringDType())
    return ragged


def named_columns(batch: Any) -> list[tuple[str, Values]]:
    """The columns of a Batch, a structured array or a mapping, in order."""
    if isinstance(batch, Batch):
        return [(name, batch.column(position)) for position, name in enumerate(batch.names)]
    names = getattr(getattr(batch, "dtype", None), "names", None)
    if names is None and not hasattr(batch, "keys"):
        found = type(batch).__name__
        raise StageError(f"expected a mapping of columns or a structured array, got {found}")
    columns = []
    for name in names or batch.keys():
        try:
            columns.append((str(name), as_values(batch[name])))
        except StageError as error:
            raise StageError(f"{name}: {error.message}") from None
    return columns


def describe(header: Header, n: int, name: str, values: Values, tform: str | None = None) -> None:
    """Write the keywords of binary column `n` for values like these, stored as `tform` if given."""
    array = elements(values)
    shape = () if isinstance(values, Ragged) else array.shape[1:]
    kind, nullable = array.dtype.kind, hasattr(array, "mask")
    given = None if tform is None else binary_form(tform)
    if tform is not None and given is None:
        raise StageError(f"{name}: {tform!r} is not a TFORM such as J, 3E, 16A or PD")
    descriptor = "P" if isinstance(values, Ragged) or kind == "T" else ""
    scaling = None
    if kind in _TEXT:
        code = "A"
        descriptor = descriptor if given is None else given.descriptor
        width = max(1, array.itemsize // (4 if kind == "U" else 1))
        shape = (*shape, width if given is None else given.repeat // max(1, math.prod(shape)))
    elif kind == "b" and (given is None or given.code in "LX"):
        code = "L" if given is None else given.code
    else:
        chosen = NUMBER_TYPES.get(given.code) if given else None
        try:
            scaling = Scaling.for_type(array.dtype if chosen is None else chosen, nullable)
        except StageError as error:
            raise StageError(f"{name}: {error.message}") from None
        code = _CODES[scaling.stored]
    if given is not None:
        fits = given.code == code and bool(given.descriptor) == bool(descriptor)
        if not fits or (not descriptor and given.repeat not in (1, math.prod(shape))):
            raise StageError(f"{name}: values of {array.dtype} and shape {shape} are not {tform}")
        descriptor = given.descriptor

    form = f"1{descriptor}{code}(0)" if descriptor else f"{math.prod(shape)}{code}"
    cards: dict[str, object] = {"TTYPE": name or None, "TFORM": form}
    if not descriptor and (len(shape) > 1 or (shape == (1,) and code != "A")):
        cards["TDIM"] = f"({','.join(map(str, shape[::-1]))})"
    if scaling is not None:
        cards |= {"TZERO": scaling.zero or None, "TNULL": scaling.null}
    set_column_cards(header, n, cards)


def describe_ascii(
    header: Header, n: int, name: str, values: Values, tform: str | None = None
) -> None:
    """`describe`, for a column of an ASCII table."""
    if isinstance(values, Ragged) or values.ndim > 1 or values.dtype.kind not in "iufU":
        raise StageError(f"{name}: an ASCII table holds only numbers and text; use to-bintable")
    natural = {"U": f"A{max(1, values.itemsize // 4)}", "f": "E24.16"}.get(values.dtype.kind, "I20")
    form = ascii_form(tform := (tform or natural).upper())
    if form is None or (form.code == "A") != (natural[0] == "A"):
        raise StageError(f"{name}: {tform!r} is not a TFORM for such values in an ASCII table")
    null = None if form.code == "A" else "*"
    set_column_cards(header, n, {"TTYPE": name, "TFORM": tform, "TBCOL": 1, "TNULL": null})


def set_column_cards(header: Header, n: int, cards: Mapping[str, object]) -> None:
    """Set the keywords of column `n` whose value is not None; new ones stay together."""
    roots = ("TTYPE", "TFORM", "TBCOL", "TUNIT", "TDIM", "TSCAL", "TZERO", "TNULL", "TDISP")
    for root, value in cards.items():
        if isinstance(value, str) and len(value) > 68:  # section 4.2.1.2 forbids CONTINUE here
            raise StageError(f"{root}{n} can have 68 characters, and {value!r} has more")
        if value is not None:
            near = [f"{each}{m}" for m in (n - 1, n) for each in roots if f"{each}{m}" in header]
            header.set(f"{root}{n}", value, after=near[-1] if near else "TFIELDS")


def finish_header(header: Header, count: int) -> Schema:
    """Set TFIELDS, NAXIS1 and any TBCOLn once the columns are described, and read them back."""
    if count > MAX_COLUMNS:
        raise StageError(f"a table can have {MAX_COLUMNS} columns, not {count}")
    ascii_table, width = header["XTENSION"] == "TABLE", 0
    for n in range(1, count + 1):
        form = (ascii_form if ascii_table else binary_form)(text(header, f"TFORM{n}"))
        assert form is not None
        if ascii_table:
            width += n > 1  # a blank between fields
            header[f"TBCOL{n}"] = width + 1
        width += form.width
    header["TFIELDS"], header["NAXIS1"] = count, width
    return Schema.of(header)


def table_header(
    columns: Sequence[tuple[str, Values]],
    formats: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
) -> Header:
    """The header of a binary table with such columns and, so far, no rows."""
    formats, units = formats or {}, units or {}
    if unknown := {*formats, *units}.difference(name for name, _ in columns):
        raise StageError(f"a format or unit is given for {min(unknown)}, which is not a column")
    header = Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": 0, "NAXIS2": 0})
    header["PCOUNT"], header["GCOUNT"], header["TFIELDS"] = 0, 1, 0
    for n, (name, values) in enumerate(columns[:MAX_COLUMNS], 1):
        describe(header, n, name, values, formats.get(name))
        set_column_cards(header, n, {"TUNIT": units.get(name) or None})
    finish_header(header, len(columns))
    return header


def encode_rows(schema: Schema, columns: Sequence[Values | tuple[Rows, Column]]) -> Rows:
    """Rows of this schema. Each column is values to encode, or a field of other rows to copy."""
    lengths = {len(each[0] if isinstance(each, tuple) else each) for each in columns}
    if len(lengths) > 1:
        raise StageError(f"the columns of a batch differ in length: {sorted(lengths)}")
    ascii_table = any(isinstance(column.form, AsciiForm) for column in schema.columns)
    data = np.full((max(lengths, default=0), schema.width), 32 if ascii_table else 0, np.uint8)
    spans: dict[int, Array] = {}
    heaps: list[Array] = []
    bases: dict[int, int] = {}
    for column, given in zip(schema.columns, columns, strict=True):
        try:
            if not column.in_heap:
                field = _fixed_field(column, given)
                data[:, column.offset : column.offset + field.shape[1]] = field
                continue
            span, heap = _heap_field(column, given)
        except (StageError, CardError) as error:
            raise StageError(f"{column.label}: {error.message}") from None
        if id(heap) not in bases:  # copied columns share one heap
            bases[id(heap)] = sum(map(len, heaps))
            heaps.append(heap)
        spans[column.number] = span + np.array([0, bases[id(heap)]])
    heap = heaps[0] if len(heaps) == 1 else np.concatenate([NO_HEAP, *heaps])
    return Rows(schema, data, spans, heap)


def require_exact(dtype: np.dtype[Any], scaling: Scaling | None, name: str) -> None:
    """Floats after a first batch of integers would be rounded without anyone asking for it."""
    if scaling is not None and dtype.kind == "f" and scaling.dtype.kind in "iu":
        raise StageError(f"{name} began with values of {scaling.dtype}, and now has {dtype}")


def encode_batch(
    schema: Schema,
    batch: Any,
    rounded: Collection[str] = (),
    stored: Callable[[Column, Values], tuple[Rows, Column] | None] = lambda column, values: None,
) -> Rows:
    """A later batch of a table, whose columns may come in any order.

    `stored` may give a field that holds a column's values in its format already.
    """
    columns = named_columns(batch)
    names = [name for name, _ in columns]
    if names != schema.names:
        if sorted(names) != sorted(schema.names):
            raise StageError(
                f"the table has the columns {schema.names}, but this batch has {names}"
            )
        columns.sort(key=lambda pair: schema.names.index(pair[0]))
    for column, (name, values) in zip(schema.columns, columns, strict=True):
        array = elements(values)
        if array.size and name not in rounded:
            require_exact(array.dtype, column.scaling, name)
    pairs = zip(schema.columns, columns, strict=True)
    return encode_rows(schema, [stored(column, values) or values for column, (_, values) in pairs])


def _fixed_field(column: Column, given: Values | tuple[Rows, Column]) -> Array:
    if isinstance(given, tuple):
        rows, source = given
        return rows.data[:, source.offset : source.offset + source.width]
    cell = column.shape[:-1] if column.code == "A" else column.shape
    if isinstance(given, Ragged) or given.shape[1:] != cell:
        found = "vary in length" if isinstance(given, Ragged) else f"have shape {given.shape[1:]}"
        raise StageError(f"its cells have shape {cell}, but these {found}")
    if isinstance(column.form, AsciiForm) and column.code != "A":
        from fitsstream.data.ascii import encode_numbers

        return encode_numbers(given, column)
    if not given.size:
        return np.zeros((len(given), 0), np.uint8)
    if column.code == "A":
        return _text_field(given, column)
    if column.code == "X":
        return np.packbits(given.reshape(len(given), -1).astype(bool), axis=1)
    return _stored_elements(column, given).reshape(len(given), -1).view(np.uint8)


def _stored_elements(column: Column, values: Array) -> Array:
    if column.scaling is not None:
        return column.scaling.store(values)
    truth, nulls = split_nulls(values)
    if truth.dtype.kind != "b":
        raise StageError(f"values of {truth.dtype} are not logicals")
    codes = np.where(truth, np.uint8(ord("T")), np.uint8(ord("F")))
    return np.ascontiguousarray(codes if nulls is None else np.where(nulls, np.uint8(0), codes))


def _strings(values: Array) -> Array:
    strings, nulls = split_nulls(values)
    if strings.dtype.kind not in _TEXT:
        raise StageError(f"values of {strings.dtype} are not text")
    if strings.dtype.kind == "S":
        strings = np.strings.decode(strings, "latin-1")
    return strings if nulls is None else np.where(nulls, "", strings)


def _text_field(values: Array, column: Column) -> Array:
    strings, width = _strings(values), column.shape[-1]
    lengths = np.strings.str_len(strings)
    if (long := strings[lengths > width]).size:
        raise StageError(f"{str(long[0])!r} is longer than the column's {width} characters")
    # Padding comes last: to cast to a width, numpy takes a buffer of thousands of that width.
    used = int(lengths.max(initial=0))
    codes = strings.astype(f"U{max(used, 1)}", order="C").reshape(-1, 1).view(np.uint32)
    if (bad := codes[(codes > 126) | ((codes < 32) & (codes != 0))]).size:
        require_ascii(chr(bad[0]), "its text")
    cells = np.zeros((len(codes), width), np.uint8)
    cells[:, :used] = codes[:, :used]
    field = cells.reshape(len(strings), math.prod(column.shape))
    return np.maximum(field, 32) if isinstance(column.form, AsciiForm) else field


def _heap_field(column: Column, given: Values | tuple[Rows, Column]) -> tuple[Array, Array]:
    """Each row's count and offset, and the bytes that they point into."""
    if isinstance(given, tuple):
        rows, source = given
        return rows.spans[source.number], rows.heap
    if column.code == "A" and not isinstance(given, Ragged) and given.ndim == 1:
        strings = _strings(given)
        require_ascii(joined := "".join(strings.tolist()), "its text")
        counts = np.strings.str_len(strings).astype(np.int64)
        heap, starts = np.frombuffer(joined.encode(), np.uint8), offsets_of(counts)
        return np.stack([counts, starts[:-1]], axis=1), heap
    if not isinstance(given, Ragged):
        given = Ragged(given.ravel(), np.arange(len(given) + 1) * math.prod(given.shape[1:]))
    counts = given.lengths
    if column.code == "X":
        starts = offsets_of((counts + 7) // 8)
        bits = np.zeros(8 * starts[-1], bool)
        shifts = np.repeat(8 * starts[:-1] - given.offsets[:-1], counts)
        bits[shifts + np.arange(len(shifts))] = given.values
        return np.stack([counts, starts[:-1]], axis=1), np.packbits(bits)
    stored = _stored_elements(column, given.values) if len(given.values) else NO_HEAP
    return np.stack([counts, given.offsets[:-1] * stored.itemsize], axis=1), stored.view(np.uint8)


def with_descriptors(
    header: Header, schema: Schema, longest: Mapping[int, int], wide: bool
) -> Schema:
    """Give the heap columns their true maxima, and Q descriptors if `wide`."""
    growth = 0
    for column in schema.heap_columns:
        form = column.form
        assert isinstance(form, BinaryForm)
        new = replace(form, descriptor="Q" if wide else form.descriptor)
        spelled = f"{new.repeat}{new.descriptor}{new.code}({longest.get(column.number, 0)})"
        if column.substring and not column.heap_axes:
            delimiter = f"/{column.delimiter:03}" if column.delimiter else ""
            spelled += f":SSTR{column.substring}{delimiter}"
        header[f"TFORM{column.number}"] = spelled
        growth += new.width - form.width
    header["NAXIS1"] = schema.width + growth
    return Schema.of(header)
