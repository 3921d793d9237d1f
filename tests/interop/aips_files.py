"""AIPS table files, laid out a value at a time as AIPS Memo 32, chapter 14, describes them."""

import math
import struct

DOUBLE, SINGLE, TEXT, LONG, LOGICAL, INTEGER, BITS = range(1, 8)


def vax(value, size):
    """F or D floating."""
    if value == 0:
        return bytes(size)
    fraction, exponent = math.frexp(abs(value))
    width = 8 * size - 9
    bits = ((value < 0) << 8 | exponent + 128) << width | int((2 * fraction - 1) * 2**width)
    words = struct.unpack(f">{size // 2}H", bits.to_bytes(size))
    return struct.pack(f"<{size // 2}H", *words)


def encode(code, value, order, floats):
    length, basic = divmod(code, 10)
    if isinstance(value, bytes):
        return value
    if basic in (DOUBLE, SINGLE):
        size, letter = (8, "d") if basic == DOUBLE else (4, "f")
        return vax(value, size) if floats == "vax" else struct.pack(order + letter, value)
    if basic == TEXT:
        return value.ljust(length).encode("latin-1").ljust(4 * math.ceil(length / 4), b"#")
    if basic == BITS:
        words = [value[at : at + 16] for at in range(0, length, 16)]
        return b"".join(struct.pack(order + "H", int(word[::-1], 2)) for word in words)
    if basic == LOGICAL and floats == "vax":
        value = -1 if value else 2  # only the lowest bit counts
    return struct.pack(order + ("i" if basic == LONG else "h"), value)


def records(entries, size):
    """Entries of one size, as many in a record as fit whole, and always with room for more."""
    together = 512 // size
    groups = [entries[at : at + together] for at in range(0, len(entries) + 1, together)]
    return b"".join(b"".join(group).ljust(512, b"\0") for group in groups)


def aips_file(
    columns,
    rows,
    *,
    order=">",
    floats="ieee",
    deselected=(),
    keywords=(),
    sort=(0, 0),
    selections=(),
    title="",
):
    """`columns` has a title, a unit and a type code for each, in logical order."""
    physical = sorted(range(len(columns)), key=lambda n: columns[n][2] % 10)
    pointers, width = {}, 0
    for n in physical:
        length, basic = divmod(columns[n][2], 10)
        element = {DOUBLE: 8, SINGLE: 4, TEXT: 4, LONG: 4}.get(basic, 2)
        pointers[n] = width // element + 1
        width += element * {TEXT: math.ceil(length / 4), BITS: math.ceil(length / 16)}.get(basic, 1)
    width += 2

    packed = [
        b"".join(encode(columns[n][2], row[n], order, floats) for n in physical)
        + struct.pack(order + "h", -1 if number in deselected else 1)
        for number, row in enumerate(rows)
    ]
    spans = math.ceil(width / 512)
    if spans == 1:
        data = records(packed, width)
    else:
        data = b"".join(row.ljust(512 * spans, b"\xee") for row in packed)

    codes = {"D": DOUBLE, "F": SINGLE, "C": 83, "J": LONG, "L": LOGICAL, "I": INTEGER}
    pairs = [
        name.ljust(8).encode()
        + encode(codes.get(name[0], 0), value, order, floats).ljust(8, b"\xee")
        for name, value in keywords
    ]
    titles = records([columns[n][0].ljust(24).encode("latin-1") for n in physical], 24)
    units = records([columns[n][1].ljust(8).encode() for n in physical], 8)
    strings = [text.ljust(4 * math.ceil(len(text) / 4)).encode() for text in selections]
    addresses = [1 + len(b"".join(strings[:n])) // 4 for n in range(len(strings) + 1)]

    lookup, control = bytearray(512), bytearray(512)

    def put(record, word, letter, *values):
        struct.pack_into(f"{order}{len(values)}{letter}", record, 2 * (word - 1), *values)

    put(lookup, 1, "h", *(pointers[n] for n in range(len(columns))))
    put(lookup, 129, "h", *(code for _, _, code in columns))
    parts = [
        control,
        lookup,
        b"".join(strings).ljust(1024),
        titles,
        units,
        records(pairs, 16),
        data,
    ]
    starts = [1 + len(b"".join(parts[:n])) // 512 for n in range(1, 8)]
    put(control, 1, "i", starts[-1] - 1, len(rows) + 10, len(rows))
    put(control, 7, "h", 2, width // 2, 512 // width or -spans, len(columns), 84, 7, 22, 9, 30, 5)
    control[56:62] = b"TACLN "
    put(control, 43, "h", *sort, *starts[:-1], width // 2, len(pairs), len(pairs))
    put(control, 61, "h", len(strings), addresses[-1], *addresses[:-1])
    control[200:256] = title.ljust(56).encode()
    put(control, 129, "h", *(physical.index(n) + 1 for n in range(len(columns))))
    return b"".join(parts)
