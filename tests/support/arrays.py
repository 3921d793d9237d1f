"""Tables and images for tests, written by astropy, and ways to compare what is read."""

import io
import subprocess

import numpy as np
from astropy.io import fits

import fitsstream as fs
from tests.support import extension, primary, tool


def saved(*hdus, **options):
    if not isinstance(hdus[0], fits.PrimaryHDU):
        hdus = (fits.PrimaryHDU(), *hdus)
    fits.HDUList(list(hdus)).writeto(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def table_hdu(name="EVENTS", keywords=(), **columns):
    """Each column is (TFORM, values), with a dict of more for fits.Column if needed."""
    made = [
        fits.Column(key, form, array=values, **(more[0] if more else {}))
        for key, (form, values, *more) in columns.items()
    ]
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update(keywords)
    return hdu


def objects(arrays):
    out = np.empty(len(arrays), object)
    for at, array in enumerate(arrays):
        out[at] = array
    return out


def events(count=500, seed=0):
    rng = np.random.default_rng(seed)
    return table_hdu(
        TIME=("D", np.arange(count) * 0.5, {"unit": "s"}),
        ENERGY=("E", rng.uniform(0, 1000, count), {"unit": "eV", "disp": "F8.2"}),
        GRADE=("I", rng.integers(0, 8, count), {"null": 7}),
        NAME=("4A", rng.choice(["a", "bb", "cccc"], count)),
        WAVE=("PJ()", objects([rng.integers(0, 99, n, "i4") for n in rng.integers(0, 9, count)])),
    )


def heap_table(spans, heap, gap=0, tform="PB", **keywords):
    """A table with a row number, N, and a column V of these (count, offset) descriptors."""
    spans = np.reshape(spans, (-1, 2)).astype(">i8" if "Q" in tform else ">i4")
    numbers = np.arange(len(spans)).astype(">i4")[:, None]
    rows = np.hstack([numbers.view("u1"), spans.view("u1")])
    cards = {"TFIELDS": 2, "TTYPE1": "N", "TFORM1": "J", "TTYPE2": "V", "TFORM2": tform}
    cards |= {"PCOUNT": gap + len(heap), "THEAP": rows.size + gap} | keywords
    data = rows.tobytes() + b"\xee" * gap + heap
    return primary() + extension("BINTABLE", axes=rows.shape[::-1], data=data, **cards)


def read_all(source, **options):
    with fs.read(source).hdus(decompress=False) as hdus:
        return [hdu.read(**options) for hdu in hdus]


def fitscopy(data, selection, tmp_path):
    (tmp_path / "given.fits").write_bytes(data)
    command = [tool("fitscopy"), f"given.fits{selection}", "!copied.fits"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    return (tmp_path / "copied.fits").read_bytes()


def assert_same(ours, theirs):
    """Equal values, NaN for NaN and mask for mask, in arrays, Raggeds or whole batches."""
    if isinstance(ours, fs.Batch):
        assert (ours.names, len(ours)) == (theirs.names, len(theirs))
        for position in range(len(ours.names)):
            assert_same(ours.column(position), theirs.column(position))
    elif isinstance(ours, fs.Ragged):
        assert ours.lengths.tolist() == [len(row) for row in theirs]
        assert_same(ours.values, np.ma.concatenate([ours.values[:0], *theirs]))
    else:
        assert ours.shape == theirs.shape
        known = ~np.ma.getmaskarray(theirs)
        np.testing.assert_array_equal(~np.ma.getmaskarray(ours), known)
        with np.errstate(invalid="ignore"):  # comparing a signalling NaN raises that flag
            np.testing.assert_array_equal(np.ma.getdata(ours)[known], np.ma.getdata(theirs)[known])
