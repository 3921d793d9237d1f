"""Frames to combine, and what numpy makes of them."""

import warnings

import numpy as np

METHODS = ["mean", "median", "sum", "min", "max"]


def noisy(*shape, nulls=0.0, seed=0, dtype="f4"):
    rng = np.random.default_rng(seed)
    values = rng.normal(1000, 30, shape).astype(dtype)
    if nulls:
        values[rng.random(shape) < nulls] = np.nan
    return values


def kept(values, clip, axis=0):
    """As doubles, with NaN for what a clip about the median leaves out."""
    values = np.ma.filled(np.ma.asarray(values, "f8"), np.nan)
    if clip is None:
        return values
    with warnings.catch_warnings(action="ignore"):
        away = np.abs(values - np.nanmedian(values, axis, keepdims=True))
        sigma = 1.482602218505602 * np.nanmedian(away, axis, keepdims=True)
    return np.where(away > clip * sigma, np.nan, values)


def reduced(values, method, clip=None, axis=0):
    values = kept(values, clip, axis)
    with warnings.catch_warnings(action="ignore"):
        result = getattr(np, f"nan{method}")(values, axis)
    return np.where(np.isnan(values).all(axis), np.nan, result)


def error_of(values, errors, method, clip=None, axis=0):
    """The standard deviation of the result."""
    values = kept(values, clip, axis)
    used = ~np.isnan(values)
    if method in ("min", "max"):
        used &= values == np.expand_dims(reduced(values, method, axis=axis), axis)
    count = np.where(used.any(axis), used.sum(axis), np.nan)
    total = np.sqrt(np.sum(errors.astype("f8") ** 2, axis, where=used))
    if method == "median":
        return total / count * np.where(count > 2, np.sqrt(np.pi / 2), 1)
    return total / {"mean": count, "sum": count / count}.get(method, np.sqrt(count))


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=3e-7)
