"""Small faulty files, and the verifier's findings about them."""

from contextlib import suppress

import fitsstream as fs
from fitsstream.stages import verify
from tests.support import extension, primary


def findings(source, *stages, **options):
    found, pipeline = [], fs.read(source)
    for each in (*stages, verify(report_only=True, on_finding=found.append, **options)):
        pipeline |= each
    with suppress(fs.FormatError), pipeline.events() as events:  # which is the last finding
        list(events)
    return found


def codes(source, *stages, **options):
    return [finding.code for finding in findings(source, *stages, **options)]


def image(*extra, **keywords):
    return primary(*extra, **{"axes": (2, 2), "bitpix": 16, "data": b"12345678"} | keywords)


def table(tform, rows, *extra, heap=b"", kind="BINTABLE", **keywords):
    """A table of one column, V, with these rows of bytes."""
    cards = {"PCOUNT": len(heap), "TFIELDS": 1, "TTYPE1": "V", "TFORM1": tform}
    cards |= {"TBCOL1": 1} if kind == "TABLE" else {}
    shape, data = (len(rows[0]), len(rows)), b"".join(rows) + heap
    return primary() + extension(kind, *extra, axes=shape, data=data, **cards | keywords)


def ascii_table(tform, rows, *extra, **keywords):
    return table(tform, rows, *extra, kind="TABLE", **keywords)


def span(count, offset, size=4):
    return count.to_bytes(size, signed=True) + offset.to_bytes(size, signed=True)


def edited(data, old, new):
    """The file with some text of a card replaced, and the rest of that card made blank."""
    at = data.index(old.encode())
    end = at + 80 - at % 80
    return data[:at] + new.encode().ljust(end - at) + data[end:]


def groups(*extra, **keywords):
    cards = {"GROUPS": True, "PCOUNT": 1, "GCOUNT": 2, "PTYPE1": "U"} | keywords
    return primary(*extra, axes=(0, 3), data=b"abcdefgh", **cards)
