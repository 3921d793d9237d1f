"""Offsets past 4 GiB and heaps past 2 GiB, in files that are mostly holes."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import fitsio
import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from tests.support import astropy_open, extension, noise, piped, primary
from tests.support.arrays import events, read_all, saved

pytestmark = pytest.mark.large

MIB, GIB = 1 << 20, 1 << 30
WIDTH, HEIGHT = 1 << 14, (1 << 16) + 8  # of four bytes a pixel, so 8 rows lie past 4 GiB
LAST_ROWS = np.arange(16 * WIDTH, dtype=">i4").reshape(16, WIDTH)


@pytest.fixture
def folder():
    """Unlike `tmp_path`, this is not kept afterwards."""
    with tempfile.TemporaryDirectory() as path:
        yield Path(path)


def sparse(path, head, size, pieces, tail=b""):
    """`head`, then `size` bytes that are zero but for these pieces by offset, then `tail`."""
    with open(path, "wb") as file:
        file.write(head)
        for offset, piece in pieces.items():
            file.seek(len(head) + offset)
            file.write(piece)
        file.truncate(file.seek(len(head) + size + -size % 2880))
        file.write(tail)
    return path


class Holes:
    """A sink that can seek, and leaves a hole for each write of nothing but zeros."""

    def __init__(self, file):
        self.file, self.seek, self.tell = file, file.seek, file.tell

    def write(self, data):
        if np.frombuffer(data, "u1").any():
            self.file.write(data)
        else:
            self.seek(len(data), os.SEEK_CUR)


def run_sparsely(pipeline, path):
    with open(path, "wb") as file:
        report = pipeline.run(Holes(file))
        file.truncate()
    assert report.bytes == path.stat().st_size
    return path


@contextmanager
def through_a_pipe(path):
    with subprocess.Popen(["cat", path], stdout=subprocess.PIPE) as cat:
        yield cat.stdout


@contextmanager
def by_name(path):
    yield path


each_way = pytest.mark.parametrize("opened", [by_name, through_a_pipe])


@pytest.fixture
def image(folder):
    """An image that ends past 4 GiB, and then a table."""
    size = 4 * WIDTH * HEIGHT
    pieces = {size - LAST_ROWS.nbytes: LAST_ROWS.tobytes()}
    head = primary(axes=(WIDTH, HEIGHT), bitpix=32)
    return sparse(folder / "image.fits", head, size, pieces, saved(events())[2880:])


@each_way
def test_an_hdu_past_4_gib(image, opened):
    with fits.open(image) as theirs, opened(image) as source, fs.read(source).events() as stream:
        offsets = [event.offset for event in stream if isinstance(event, fs.HeaderEvent)]
        assert offsets == [0, theirs.fileinfo(1)["hdrLoc"]]
    assert offsets[1] > 4 * GIB
    with opened(image) as source:
        assert piped(source, stages.select("EVENTS"))[2880:] == saved(events())[2880:]


@each_way
def test_a_cutout_across_4_gib(image, opened):
    with opened(image) as source:
        ours = read_all(piped(source, stages.cutout(f"11:20,{HEIGHT - 15}:{HEIGHT}")))[0]
    with fitsio.FITS(image) as theirs:
        np.testing.assert_array_equal(ours, theirs[0][HEIGHT - 16 : HEIGHT, 10:20])
    np.testing.assert_array_equal(ours, LAST_ROWS[:, 10:20])


def test_headers_are_patched_past_4_gib(image, folder):
    pipeline = fs.read(image) | stages.columns("TIME") | stages.where("TIME < 5")
    out = run_sparsely(pipeline | stages.checksum(), folder / "out.fits")
    with fitsio.FITS(out) as theirs:
        for hdu in theirs:
            hdu.verify_checksum()
        assert theirs[1]["TIME"][:].tolist() == [n / 2 for n in range(10)]


def test_a_cut_past_4_gib_is_placed(image):
    os.truncate(image, 4 * GIB + 5000)
    with pytest.raises(fs.TruncatedError) as caught:
        piped(image, stages.drop(0))
    assert caught.value.offset == 4 * GIB + 5000


def test_rows_past_two_to_the_32_are_reached_by_seeking(folder):
    class Counted:
        def __init__(self, file):
            self.file, self.seek, self.tell, self.count = file, file.seek, file.tell, 0

        def read(self, size):
            self.count += len(data := self.file.read(size))
            return data

    count = 2**32 + 100
    head = primary() + extension("BINTABLE", axes=(1, count), TFIELDS=1, TTYPE1="A", TFORM1="B")
    path = sparse(folder / "rows.fits", head, count, {count - 200: bytes(range(200))})
    with open(path, "rb") as file:
        out = piped(source := Counted(file), stages.rows(f"{count - 199}::3"))
    assert source.count < 64 * MIB
    assert astropy_open(out)[1].data["A"].tolist() == list(range(0, 200, 3))


@each_way
def test_a_table_past_4_gib_is_filtered(folder, opened):
    count, marked = 4 * MIB + 10, [0, 2 * MIB, 4 * MIB - 1, 4 * MIB, 4 * MIB + 9]
    cards = {"TFIELDS": 2, "TTYPE1": "N", "TFORM1": "K", "TTYPE2": "REST", "TFORM2": "1016B"}
    head = primary() + extension("BINTABLE", axes=(1024, count), **cards)
    pieces = {1024 * row: (row + 1).to_bytes(8) + noise(1016, row) for row in marked}
    path = sparse(folder / "table.fits", head, 1024 * count, pieces)
    with opened(path) as source:
        ours = astropy_open(piped(source, stages.where("N == #ROW")))[1].data
    assert ours.tobytes() == fitsio.read(path, rows=marked).tobytes() == b"".join(pieces.values())


def heap_file(path, descriptor, spans):
    """A table whose row N has these (count, offset) of bytes, marked at both ends by `mark`."""
    width = {"P": 4, "Q": 8}[descriptor]
    rows = b"".join(
        n.to_bytes(4) + count.to_bytes(width) + offset.to_bytes(width)
        for n, (count, offset) in enumerate(spans)
    )
    heap = max(map(sum, spans))
    cards = {"TFIELDS": 2, "TTYPE1": "N", "TFORM1": "J", "TTYPE2": "V", "TFORM2": f"{descriptor}B"}
    table = extension("BINTABLE", axes=(4 + 2 * width, len(spans)), PCOUNT=heap, **cards)
    pieces = {0: rows}
    for n, (count, offset) in enumerate(spans):
        pieces[len(rows) + offset] = pieces[len(rows) + offset + count - 8] = mark(n)
    return sparse(path, primary() + table, len(rows) + heap, pieces)


def mark(n):
    return noise(8, n)


def outline(cell):
    return len(cell), cell[:8].tobytes(), cell[-8:].tobytes()


def outlines_by_cfitsio(path):
    with fitsio.FITS(path, vstorage="object") as theirs:
        rows = range(theirs[1].get_nrows())
        return [outline(theirs[1].read(rows=[row])["V"][0]) for row in rows]


def outlines_by_us(source):
    with fs.read(source).hdus() as hdus:
        table = next(hdu for hdu in hdus if hdu.index)
        return [outline(cell) for batch in table.batches() for cell in batch["V"]]


@each_way
def test_descriptors_that_point_past_4_gib(folder, opened):
    spans = [(100, 4 * GIB + 70), (20, 0), (90, 4 * GIB - 30), (50, 2 * GIB - 25)]
    path = heap_file(folder / "heap.fits", "Q", spans)
    expected = [(count, mark(n), mark(n)) for n, (count, _) in enumerate(spans)]
    with opened(path) as source:
        (fs.read(source) | stages.where("N != 1")).run(folder / "out.fits")
    assert outlines_by_cfitsio(folder / "out.fits") == [expected[0], *expected[2:]]
    assert (folder / "out.fits").stat().st_size == 3 * 2880
    if opened is by_name:
        assert outlines_by_us(path) == outlines_by_cfitsio(path) == expected


@pytest.mark.parametrize(("heap", "descriptor"), [(2**31 - 1, "P"), (2**31 + 16 * MIB, "Q")])
def test_p_descriptors_become_q_only_when_the_heap_outgrows_them(folder, heap, descriptor):
    cell, halves, expected = 8 * MIB, [], []
    for size in (GIB, heap - GIB):
        spans = [(min(cell, size - at), at) for at in range(0, size, cell)]
        halves.append(heap_file(folder / f"{len(halves)}.fits", "P", spans))
        expected += [(count, mark(n), mark(n)) for n, (count, _) in enumerate(spans)]
    out = run_sparsely(fs.read(*halves) | stages.concat() | stages.checksum(), folder / "out.fits")
    header = fits.getheader(out, 1)
    assert (header["PCOUNT"], header["TFORM2"].lstrip("1")) == (heap, f"{descriptor}B({cell})")
    assert outlines_by_cfitsio(out) == expected
    with fitsio.FITS(out) as theirs:
        theirs[1].verify_checksum()
    assert outlines_by_us(out) == expected
