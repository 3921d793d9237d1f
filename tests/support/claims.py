"""Files of a few KB whose headers claim hundreds of MB."""

import math
import struct

from tests.support import extension, primary

EMPTY_PLIO = struct.pack(">7h", 0, 7, -100, 7, 0, 0, 0)


def hcompressed(sides, planes=bytes(3), rest=b"\0"):
    """Without bit planes, it is a tile of zeros."""
    return struct.pack(">2s3iq", b"\xdd\x99", *sides[::-1], 0, 0) + planes + rest


def tiled(codec, code, axes, sides=None, bitpix=32, **cards):
    """An image whose tiles all share one code."""
    sides, words = sides or axes, codec == "PLIO_1"
    count = math.prod(-(-length // side) for length, side in zip(axes, sides, strict=True))
    given = {"PCOUNT": len(code), "TFIELDS": 1, "TTYPE1": "COMPRESSED_DATA"}
    given |= {"TFORM1": "1PI" if words else "1PB", "ZIMAGE": True, "ZCMPTYPE": codec}
    given |= {"ZBITPIX": bitpix, "ZNAXIS": len(axes)}
    for n, (length, side) in enumerate(zip(axes, sides, strict=True), 1):
        given |= {f"ZNAXIS{n}": length, f"ZTILE{n}": side}
    rows = struct.pack(">2i", len(code) >> words, 0) * count
    return primary() + extension("BINTABLE", axes=(8, count), data=rows + code, **given | cards)


def tiled_table(codec, code, rows, columns=1):
    """One tile of J columns, which share one code."""
    cards = {"PCOUNT": len(code), "TFIELDS": columns, "ZTABLE": True, "ZTILELEN": rows}
    cards |= {"ZNAXIS1": 4 * columns, "ZNAXIS2": rows, "ZPCOUNT": 0}
    for n in range(1, columns + 1):
        cards |= {f"TFORM{n}": "1QB", f"ZFORM{n}": "J", f"ZCTYP{n}": codec}
    data = struct.pack(">2q", len(code), 0) * columns + code
    return primary() + extension("BINTABLE", axes=(16 * columns, 1), data=data, **cards)


def scattered(side, count=300):
    """Events along the diagonal of a square, with one wide column for a histogram."""
    places = [side * n // count for n in range(count)]
    rows = b"".join(struct.pack(">2id", at, at, at * side) for at in places)
    cards = {"TFIELDS": 3, "EXTNAME": "EVENTS", "TSTART": 0.0, "TSTOP": float(side * side)}
    for n, (name, form) in enumerate({"X": "J", "Y": "J", "TIME": "D"}.items(), 1):
        cards |= {f"TTYPE{n}": name, f"TFORM{n}": form, f"TLMIN{n}": 0}
        cards[f"TLMAX{n}"] = side - 1 if n < 3 else side * side
    return primary() + extension("BINTABLE", axes=(16, count), data=rows, **cards)
