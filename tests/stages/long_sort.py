"""A table of any length, and a check of it when sorted: python long_sort.py make|check ROWS

Each row follows from its number, so neither side holds more than a batch, or uses fitsstream.
"""

import sys

import numpy as np

ROW = np.dtype([("ID", ">i8"), ("ENERGY", ">f4"), ("REST", ">i8", 5)])
BATCH = 100_000


def rows_of(numbers):
    """With a million different energies, so that many rows share each."""
    rows = np.empty(len(numbers), ROW)
    rows["ID"], rows["REST"] = numbers, numbers[:, None] * np.arange(1, 6)
    rows["ENERGY"] = (numbers.astype("u8") * 0x9E3779B97F4A7C15 >> 44) / 100
    return rows


def make(count):
    with open(1, "wb") as out:  # sys.stdout may be unbuffered, and then takes only a part
        for at in range(0, count, BATCH):
            out.write(rows_of(np.arange(at, min(count, at + BATCH))).tobytes())
        out.write(bytes(-count * ROW.itemsize % 2880))


def check(count):
    """As many true rows as went in, each after the last, can only be all of them in order."""
    read, last = sys.stdin.buffer.read, np.empty(0, ROW)
    assert b"TSORTKEY= '-ENERGY '" in read(5760)
    for at in range(0, count, BATCH):
        size = min(BATCH, count - at)
        rows = np.frombuffer(read(size * ROW.itemsize), ROW, size)
        assert rows.tobytes() == rows_of(rows["ID"]).tobytes()
        assert 0 <= rows["ID"].min() <= rows["ID"].max() < count
        falls, later = (np.diff(rows[key], prepend=last[key]) for key in ("ENERGY", "ID"))
        assert ((falls < 0) | (falls == 0) & (later > 0)).all()
        last = rows[-1:]
    assert read() == bytes(-count * ROW.itemsize % 2880)


if __name__ == "__main__":
    globals()[sys.argv[1]](int(sys.argv[2]))
