"""Work on a run of tiles at once gives what the library, or each tile alone, does."""

import numpy as np
import pytest

from fitsstream.data.tiles import quantizing
from fitsstream.data.tiles.rice import rice_codes, suits

imagecodecs = pytest.importorskip("imagecodecs")


def library(tiles):
    return [imagecodecs.rcomp_encode(tile, nblock=32) for tile in tiles]


def scenes(rng, dtype, size):
    """Rows with noise of every strength; plain, with spikes, with flat stretches, and wrapping."""
    for sigma in 2.0 ** np.arange(-2, 8 * np.dtype(dtype).itemsize, 0.5):
        noise = rng.normal(0, sigma, (4, size)).astype(np.int64)
        noise[1] += (rng.random(size) < 0.03) * rng.integers(0, 100 * sigma + 50, size)
        noise[2] *= np.repeat(rng.random(size) < 0.5, 50)[:size]
        noise[3] += np.iinfo(dtype).max
        yield from noise.astype(dtype)


@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 64, 100, 1023, 4096])
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_rice_code_is_that_of_cfitsio(dtype, size):
    tiles = np.array(list(scenes(np.random.default_rng(size), dtype, size)))
    codes = rice_codes(tiles)
    assert all(code in (None, theirs) for code, theirs in zip(codes, library(tiles), strict=True))
    assert None not in codes[:20:4]  # weak noise is the usual case


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4"])
def test_rice_code_of_one_step_of_any_height_in_any_place(dtype):
    heights = np.unique(np.geomspace(1, 2**15 - 1, 150).astype(int).clip(0, np.iinfo(dtype).max))
    tiles = (np.tri(40, k=-1)[:, None, :] * heights[:, None]).reshape(-1, 40).astype(dtype)
    assert rice_codes(tiles) == library(tiles)


def test_rice_leaves_to_the_library_what_it_does_better():
    noise = np.random.default_rng(0).normal(0, 9, (64, 1024)).astype(np.int32)
    assert suits(noise)
    assert not suits(noise[:1])
    assert not suits(noise * 0)
    assert not suits(np.tile(noise, 32).reshape(1, -1))
    assert rice_codes(noise << 20) == [None] * 64


def plain_noise(row):
    far_left, left, middle, right, far_right = (row[n : len(row) - 8 + n] for n in range(0, 9, 2))
    varying = (left != middle) | (middle != right)
    estimates = [
        factor * np.sort(np.abs(each[varying]))[(varying.sum() - 1) // 2] if varying.any() else 0
        for factor, each in (
            (1.0483579, middle - right),
            (0.6052697, 2 * middle - left - right),
            (0.1772048, 6 * middle - 4 * (left + right) + far_left + far_right),
        )
    ]
    return min(filter(None, estimates), default=0)


@pytest.mark.parametrize("size", [9, 10, 60, 61])
def test_noise_leaves_out_flat_borders_of_every_length(size):
    rows = np.random.default_rng(0).normal(size=(size + 1, size)) * np.tri(size + 1, size, -1)
    rows = np.concatenate([rows, rows.round()])
    assert quantizing.noise(rows).tolist() == list(map(plain_noise, rows))


@pytest.mark.parametrize("keep_zeros", [False, True])
@pytest.mark.parametrize("level", [4, -0.01])
def test_a_tile_is_quantized_alike_in_any_company(level, keep_zeros):
    tiles = np.random.default_rng(0).normal(5, 2, (8, 3, 20)).astype(np.float32)
    tiles[1, 1, 3], tiles[2, 0, :5], tiles[4, 2, 2] = np.nan, 0, np.inf
    tiles[3], tiles[5] = 7, np.nan
    offsets = quantizing.dither(9999, range(8), 60)
    with np.errstate(all="ignore"):
        together = quantizing.quantize(tiles, level, offsets, keep_zeros)
        alone = [
            quantizing.quantize(tiles[[n]], level, quantizing.dither(9999, [n], 60), keep_zeros)
            for n in range(8)
        ]
    assert together.fit.tolist() == [True, True, True, level < 0, False, False, True, True]
    for n in np.flatnonzero(together.fit):
        for ours, its in zip(together, alone[n], strict=True):
            assert np.array_equal(ours[n], its[0])
