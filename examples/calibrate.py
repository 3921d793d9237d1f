"""From raw frames to masters and a calibrated, stacked image: python calibrate.py RAW OUT

RAW has bias, dark, flat and light frames, told apart by IMAGETYP. If there is no such folder, it
is filled with a made-up night, whose true sky is also written, to OUT/truth.fits.
"""

import sys
from pathlib import Path

import numpy as np

import fitsstream as fs
from fitsstream.stages import checksum, keep, pixels, set, stack


def make_up_a_night(raw: Path, truth: Path) -> None:
    """Three stars, through a vignetted telescope, on a warm chip that cosmic rays hit."""
    rng, (y, x) = np.random.default_rng(31), np.mgrid[:120, :160]
    sky = np.full(x.shape, 5.0)  # counts a second
    for at_x, at_y, peak in ((40, 30, 200), (90, 70, 60), (130, 95, 20)):
        sky += peak * np.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / 12)
    bias, current = 1000 + 8 * (x % 4), rng.exponential(0.4, x.shape)
    response = (1 - ((x - 80) ** 2 + (y - 60) ** 2) / 40_000) * rng.normal(1, 0.02, x.shape)
    response /= response.mean()

    raw.mkdir(parents=True)
    night = [("bias", 0, 0), ("dark", 300, 0), ("flat", 2, 10_000), ("light", 120, sky)]
    for hour, (kind, seconds, light) in enumerate(night, 18):
        for n in range(5):
            counts = rng.poisson((light * response + current) * seconds) + bias
            counts = counts + rng.normal(0, 4, x.shape)
            counts.flat[rng.choice(x.size, seconds // 10)] += 20_000
            start = f"2024-01-15T{hour}:{6 * n:02}:00"
            header = {"IMAGETYP": kind, "EXPTIME": float(seconds), "DATE-OBS": start}
            frame = fs.Image(counts.round().astype("u2"), header=header | {"BUNIT": "adu"})
            fs.build(frame).run(raw / f"{kind}{n}.fits")
    fs.build(fs.Image(sky)).run(truth)


def mean_of(image: fs.Pipeline) -> float:
    total = count = 0
    with image.hdus() as hdus:
        for slab in next(hdus).batches():
            total, count = total + np.nansum(slab.data), count + np.sum(~np.isnan(slab.data))
    return float(total / count)


def calibrate(raw: Path, out: Path) -> None:
    masters = {name: out / f"{name.lower()}.fits" for name in ("BIAS", "DARK", "FLAT")}
    less_dark = "(X - BIAS - DARK * #EXPTIME)"
    per_second = set(BUNIT="adu/s")

    def frames(kind: str, expression: str) -> fs.Pipeline:
        return fs.read(raw) | keep(f"IMAGETYP == '{kind}'") | pixels(expression, image=masters)

    (frames("bias", "X") | stack(method="median")).run(masters["BIAS"])
    dark = frames("dark", "(X - BIAS) / #EXPTIME") | stack(method="median")
    (dark | per_second).run(masters["DARK"])
    flat = frames("flat", less_dark) | stack(method="median")
    (flat | pixels(f"X / {mean_of(flat)!r}") | set(BUNIT="")).run(masters["FLAT"])
    image = frames("light", f"{less_dark} / FLAT / #EXPTIME") | stack(clip=3)
    (image | per_second | checksum()).run(out / "image.fits")


if __name__ == "__main__":
    raw, out = map(Path, sys.argv[1:])
    out.mkdir(parents=True, exist_ok=True)
    if not raw.exists():
        make_up_a_night(raw, out / "truth.fits")
    calibrate(raw, out)
    print(f"wrote bias.fits, dark.fits, flat.fits and image.fits in {out}")
