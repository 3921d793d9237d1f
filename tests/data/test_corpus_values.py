"""Every corpus file against astropy and fitsio. Where they differ or fail, the standard decides."""

import faulthandler
import io
import os
import pickle
import warnings

import fitsio
import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from tests.support import corpus_bytes, corpus_names, ragged
from tests.support.arrays import read_all


def attempt(read):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read()
    except Exception:
        return None


def plain(column):
    if column.dtype == object:
        return [np.array(cell) for cell in column]
    return np.array(column)


def by_astropy(path):
    """Values by (HDU, column); the column is None for an image."""
    found = {}
    with fits.open(path, disable_image_compression=True, memmap=False) as hdus:
        for index in range(99):
            hdu = attempt(lambda index=index: hdus[index])
            data = attempt(lambda hdu=hdu: hdu.data)
            if isinstance(hdu, fits.GroupsHDU):
                names = list(dict.fromkeys(data.parnames))
                found |= {(index, n): np.array(data.par(name)) for n, name in enumerate(names)}
                found[index, len(names)] = np.array(data.data)
            elif isinstance(data, fits.FITS_rec):
                for n in range(len(data.columns)):
                    found[index, n] = attempt(lambda n=n, data=data: plain(data.field(n)))
            elif isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU):
                found[index, None] = data
    return found


def by_fitsio(path):
    found = {}
    with fitsio.FITS(path, vstorage="object") as hdus:
        for index, hdu in enumerate(hdus):
            if hdu.get_exttype() != "IMAGE_HDU":
                for n in range(len(hdu.get_colnames())):
                    found[index, n] = attempt(lambda n=n, hdu=hdu: plain(hdu.read_column(n)))
            elif not hdu.is_compressed():
                found[index, None] = attempt(hdu.read)
    return found


def by_fitsio_in_a_child(path):
    """fitsio can crash its process."""
    answer = path.with_suffix(".pickle")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside threads
        child = os.fork()
    if not child:
        faulthandler.disable()
        attempt(lambda: answer.write_bytes(pickle.dumps(by_fitsio(path))))
        os._exit(0)
    os.waitpid(child, 0)
    return pickle.loads(answer.read_bytes()) if answer.exists() else {}


def agree(ours, theirs):
    """Whether a peer has our values. Peers show nulls in their own ways, and scale in float32."""
    if isinstance(ours, fs.Ragged):
        sizes = [np.size(cell) for cell in theirs]
        flat = np.concatenate([np.ravel(cell) for cell in theirs] or [[]])
        return sizes == ours.lengths.tolist() and agree(ours.values, flat)
    values, known = np.ma.getdata(ours).ravel(), ~np.ma.getmaskarray(ours).ravel()
    if values.dtype.kind in "UT":
        cells = (
            ["".join(np.ravel(cell).astype(str)) for cell in theirs]
            if isinstance(theirs, list)
            else np.ravel(theirs).astype(str)
        )
        return [cell.split("\0")[0].rstrip(" ") for cell in cells] == values.tolist()
    theirs = np.ravel(theirs)
    if theirs.size != values.size or theirs.dtype.kind not in "biufc":
        return not values.size
    if values.dtype.kind in "fc":
        known &= ~np.isnan(values) | np.isnan(theirs)
    values, theirs = values[known], theirs[known]
    if values.dtype.kind not in "fc" and theirs.dtype.kind != "f":
        return np.array_equal(values, theirs)
    with np.errstate(all="ignore"):
        if values.dtype == theirs.dtype.newbyteorder("=") != np.float64:
            return np.array_equal(values, theirs, equal_nan=True)
        tolerance = 4 * np.finfo(theirs.dtype if theirs.dtype.kind in "fc" else float).eps
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        return np.allclose(values, theirs, tolerance, tolerance * largest, equal_nan=True)


# Files with columns that neither peer reads rightly. The tests below state their values.
IMPLIED_DECIMALS = {(4, 1), (4, 3), (4, 4)}
BLANK_REALS = {(3, 2), (3, 3), (3, 4), (7, 2), (7, 3), (7, 4)}
UNCONFIRMED = {
    "blackbox-images/tst0012.fits": IMPLIED_DECIMALS,
    "blackbox-images/tst0012.fits.fz": IMPLIED_DECIMALS | {(1, 2)},
    "blackbox-images/tst0010.fits.fz": {(1, 2)},
    "cfitsio/testprog.std": BLANK_REALS | {(4, 2)},
    "cfitsio/testf77.std": BLANK_REALS | {(4, 2)},
}


@pytest.mark.parametrize("name", corpus_names())
def test_values_are_those_of_a_peer(name, tmp_path):
    data, path = corpus_bytes(name), tmp_path / "file.fits"
    path.write_bytes(data + bytes(-len(data) % 2880))
    peers = [attempt(lambda: by_astropy(path)) or {}, by_fitsio_in_a_child(path)]
    unconfirmed = set()
    with fs.read(ragged(data, most=100_000)).hdus(decompress=False) as hdus:
        for hdu in hdus:
            read = hdu.read()
            if isinstance(read, fs.Batch):
                ours = {(hdu.index, n): read.column(n) for n in range(len(read.names))}
            else:
                ours = {(hdu.index, None): read} if hdu.kind == "image" and read is not None else {}
            for key, values in ours.items():
                array = getattr(values, "values", values)
                assert array.dtype.isnative
                theirs = [peer[key] for peer in peers if peer.get(key) is not None]
                if array.size and not any(agree(values, each) for each in theirs):
                    unconfirmed.add(key)
    assert unconfirmed == UNCONFIRMED.get(name, set())


@pytest.mark.parametrize("name", ["tst0012.fits", "tst0012.fits.fz"])
def test_implied_decimal_points(name):
    """Section 7.2.5: without a point, the last d digits are the fraction."""
    table = read_all(corpus_bytes(f"blackbox-images/{name}"))[4]
    np.testing.assert_array_equal(table["Mag"][:6], [1234.56, 1234.56, 6.32, -21.1, 123.45, np.nan])
    assert table["Dist"][:6].tolist() == [234567.8901, 123456.789, 93.3911, 1223, 1234.5678, 0]
    assert table["Mass"][3:5].tolist() == [0.1281928469124, 9.87978e-10]


@pytest.mark.parametrize("name", ["testprog.std", "testf77.std"])
def test_blank_reals_are_zero(name):
    """Section 7.2.5 again; astropy makes them NaN."""
    data = corpus_bytes(f"cfitsio/{name}")
    ours, as_nulls = read_all(data), read_all(data, blanks_as_nulls=True)
    assert ours[7]["Fvalue"].tolist() == [*range(0, 30, 3), 0]
    with fits.open(io.BytesIO(data)) as hdus:
        for index, position in BLANK_REALS:
            assert agree(as_nulls[index].column(position), hdus[index].data.field(position))


@pytest.mark.parametrize("name", ["tst0010.fits.fz", "tst0012.fits.fz"])
def test_scaling_applies_to_the_heap(name):
    """Section 7.3.2; here the heap holds gzip bytes, but the header says to scale them."""
    data = corpus_bytes(f"blackbox-images/{name}")
    stored = read_all(data, raw=True)[1]["COUNTS"][0]
    assert stored[:2].tolist() == [0x1F, 0x8B]
    expected = np.where(stored == 237, np.nan, stored * 123.1 - 12.65)
    np.testing.assert_array_equal(read_all(data)[1]["COUNTS"][0], expected)


@pytest.mark.parametrize("name", ["testprog.std", "testf77.std"])
def test_bits_take_their_tdim(name):
    """Section 7.3.3.1: the most significant bit comes first. The stored bytes are 4C 70."""
    bits = read_all(corpus_bytes(f"cfitsio/{name}"))[4]["Xvalue"]
    assert bits.shape[1:] == (8, 2, 1)
    assert "".join(map(str, bits[0].ravel().astype(int))) == "0100110001110000"
