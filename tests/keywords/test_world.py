"""After any chain of grid stages, astropy gives each pixel the world coordinates that it had."""

import random
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import fitsstream as fs
from fitsstream.stages import cutout, rebin
from tests.keywords.files import SKY, counted, named, through, written
from tests.support import astropy_open, corpus_bytes, corpus_names, piped


def random_chain(rng, axes):
    """Stages, the sizes after them, and the old pixel (first + step * new) of each, from 0."""
    stages, sizes = [], list(axes)
    first, step = np.zeros(len(axes)), np.ones(len(axes))
    for _ in range(rng.randint(1, 3)):
        if rng.random() < 0.4:
            factors = [rng.randint(1, min(size, 3)) for size in sizes]
            stages.append(rebin(",".join(map(str, factors)), mean=True))
            moves = [((f - 1) / 2, f, size // f) for f, size in zip(factors, sizes, strict=True)]
        else:
            ends = [
                (rng.randint(1, n), rng.randint(1, n), rng.randint(1, min(n, 3))) for n in sizes
            ]
            stages.append(cutout(",".join("{}:{}:{}".format(*each) for each in ends)))
            moves = [(a - 1, s if a <= b else -s, abs(b - a) // s + 1) for a, b, s in ends]
        starts, strides, sizes = zip(*moves, strict=True)
        first, step = first + step * starts, step * strides
    return stages, sizes, first, step


def systems(hdus, index):
    """Each description that astropy can use, by its letter."""
    header, found = hdus[index].header, {}
    for key in {keyword[6:] or " " for keyword in header if keyword.startswith("CTYPE1")}:
        try:
            with warnings.catch_warnings(action="ignore"):
                found[key] = system = WCS(header, hdus, key=key)
                system.all_pix2world(np.zeros((1, system.naxis)), 0)
        except (ValueError, MemoryError, KeyError):
            found.pop(key, None)
    return found


def assert_same_world(data, seed, index=0, chains=4):
    rng, before = random.Random(seed), astropy_open(data)
    axes = before[index].shape[::-1]
    old = systems(before, index)
    for _ in range(chains):
        stages, sizes, first, step = random_chain(rng, axes)
        new = systems(astropy_open(piped(data, *stages)), index)
        points = np.array([[rng.randrange(size) for size in sizes] for _ in range(6)], float)
        for key, system in old.items():
            count = system.naxis

            def world(which, pixels, count=count):
                padded = np.pad(pixels, ((0, 0), (0, max(0, count - len(axes)))))
                return which.all_pix2world(padded[:, :count], 0)

            expected = world(system, first + step * points)
            # A ten-thousandth of a pixel, on each world axis.
            near = np.abs(world(system, first + step * points + [[1e-4] * len(axes)]) - expected)
            scale = np.nan_to_num(near).max(axis=0) + 1e-13 * np.nan_to_num(abs(expected)).max(
                axis=0
            )
            found = world(new[key], points)
            assert (np.isnan(found) == np.isnan(expected)).all()
            assert (np.nan_to_num(abs(found - expected)) <= scale + 1e-11).all(), (key, stages)
    return len(old)


def small_images(name):
    """The file's first images with a WCS, as headers over zeros, so that size costs nothing."""
    with fs.read(corpus_bytes(name)).hdus() as hdus:
        images = (h for h in hdus if h.kind == "image" and h.layout.size and "CTYPE1" in h.header)
        headers = [(h.header, h.layout.axes) for h, _ in zip(images, range(2), strict=False)]
    for header, axes in headers:
        zeros = np.zeros([min(max(n, 5), 40) for n in axes[::-1]], "u1")
        fs.build(fs.Image(zeros, header=header)).run(out := bytearray())
        yield bytes(out)


def test_the_corpus():
    names = corpus_names(lambda row: "image" in ",".join(row["features"]))
    checked = 0
    for name in names:
        for data in small_images(name):
            try:
                checked += assert_same_world(data, name, chains=2)
            except AssertionError as error:
                raise AssertionError(name) from error
    assert checked > 40


def distorted(version=1, **keywords):
    """An image, and the tables of HST's two kinds of distortion that it points at."""
    rng, texts, tables = np.random.default_rng(version), [], []
    for kind, root, name in (("CPDIS", "DP", "WCSDVARR"), ("D2IMDIS", "D2IM", "D2IMARR")):
        for j in (1, 2):
            number = 2 * version - 2 + j
            fields = f"EXTVER: {number}", "NAXES: 2", "AXIS.1: 1", "AXIS.2: 2"
            texts += [f"{kind + str(j):8}= 'Lookup'"]
            texts += [f"{root + str(j):8}= '{field}'" for field in fields]
            grid = {"CRPIX1": 1.0, "CRVAL1": -3.0, "CDELT1": 5.0, "CDELT2": 4.0}
            tables.append(named(name, rng.random((12, 11), "f4") / 2, EXTVER=number, **grid))
    return named("SCI", counted(36, 40), *texts, EXTVER=version, **SKY | keywords), tables


@pytest.mark.parametrize("seed", range(4))
def test_lookup_tables(seed):
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    image, tables = distorted(**sip, A_2_0=1e-3, B_1_1=-2e-3)
    assert assert_same_world(written(image, *tables), seed, index=1) == 1


def test_lookup_tables_follow_an_image_that_alone_is_named():
    (one, tables), (two, more) = distorted(1), distorted(2)
    data = written(one, two, *tables, *more)
    hdus, told = through(data, cutout("11:30,5:30", hdu="SCI:2"))
    for index, corner in ((1, (0, 0)), (2, (10, 4))):
        expected = systems(astropy_open(data), index)[" "].all_pix2world([corner], 0)
        assert systems(hdus, index)[" "].all_pix2world([(0, 0)], 0) == pytest.approx(
            expected, 1e-11
        )
    assert (hdus["WCSDVARR", 4].data == more[1].data).all()
    assert told == ""


def test_lookup_tables_that_cannot_follow_are_reported():
    image, tables = distorted()
    twin = fits.ImageHDU(image.data, image.header, "TWIN")
    for hdus in ((*tables, image), (image, twin, *tables), (image, *tables, twin)):
        assert "stale-wcs" in through(written(*hdus), cutout("11:30", hdu="SCI"))[1]
    assert through(written(image, twin, *tables), cutout("11:30"))[1] == ""


@pytest.mark.parametrize("seed", range(3))
def test_the_first_form_of_a_detector_correction(seed):
    image = named("SCI", counted(36, 40), AXISCORR=1, **SKY)
    table = named("D2IMARR", np.sin(counted(40)) / 4, CRPIX1=1.0, CRVAL1=1.0, CDELT1=1.0)
    assert assert_same_world(written(image, table), seed, index=1) == 1
    assert through(written(table, image), cutout("1:9,1:9"))[1] == ""
