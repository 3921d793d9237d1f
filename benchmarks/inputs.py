"""The inputs, made from a fixed seed by astropy, fitsio and fpack. Files that exist are kept."""

import gzip
import io
import os
import pickle
import shutil
import subprocess
import sys
from functools import partial

import fitsio
import numpy as np
from astropy.io import fits


def events(path: str, rng: np.random.Generator) -> None:
    count = 10_000_000
    columns = {
        "TIME": np.cumsum(rng.exponential(0.001, count)),
        "X": rng.uniform(0, 8192, count).astype("f4"),
        "Y": rng.uniform(0, 8192, count).astype("f4"),
        "ENERGY": rng.uniform(0, 10000, count).astype("f4"),
        "PHA": rng.integers(0, 4096, count, "i4"),
        "CCD": rng.integers(0, 10, count, "i2"),
        "GRADE": rng.integers(0, 8, count, "i2"),
        "RA": rng.uniform(0, 360, count),
        "DEC": rng.uniform(-90, 90, count),
        "ID": np.arange(count),
    }
    table = fits.BinTableHDU(
        np.rec.fromarrays(columns.values(), names=list(columns)), name="EVENTS"
    )
    fits.HDUList([fits.PrimaryHDU(), table]).writeto(path, checksum=True)


def gzipped_events(path: str, rng: np.random.Generator) -> None:
    with open(make("events.fits"), "rb") as plain, gzip.open(path, "wb", 1) as packed:
        shutil.copyfileobj(plain, packed)


def sky_events(path: str, rng: np.random.Generator) -> None:
    """The same rows with the range of X and Y, and then their good times."""
    with fits.open(make("events.fits")) as hdus:
        table = fits.BinTableHDU(hdus[1].data, name="EVENTS")
        table.header.update(TLMIN2=0.5, TLMAX2=8192.5, TLMIN3=0.5, TLMAX3=8192.5)
        starts = np.arange(0.0, 10_000, 100)
        edges = np.rec.fromarrays([starts, starts + rng.uniform(60, 100, 100)], names="START,STOP")
        fits.HDUList([fits.PrimaryHDU(), table, fits.BinTableHDU(edges, name="GTI")]).writeto(path)


def region(path: str, rng: np.random.Generator) -> None:
    with open(path, "w") as file:
        file.write("physical\ncircle(4096.5,4096.5,3000)\n-box(4000,4200,900,500,30)\n")


def image(path: str, rng: np.random.Generator) -> None:
    pixels = np.empty((16384, 16384), "u2")
    for band in np.split(pixels, 64):
        band[:] = rng.normal(1000, 30, band.shape).round()
    fits.PrimaryHDU(pixels).writeto(path)


def tiled_image(path: str, rng: np.random.Generator) -> None:
    subprocess.run(["fpack", "-O", path, make("image.fits")], check=True)


def floats(path: str, rng: np.random.Generator) -> None:
    fits.PrimaryHDU(rng.normal(1000, 30, (8192, 8192)).astype("f4")).writeto(path)


def other_floats(n: int, path: str, rng: np.random.Generator) -> None:
    floats(path, rng.spawn(n)[-1])


def tiled_floats(path: str, rng: np.random.Generator) -> None:
    subprocess.run(["fpack", "-O", path, make("float.fits")], check=True)


def few(path: str, rng: np.random.Generator) -> None:
    fitsio.write(path, fitsio.read(make("events.fits"), rows=range(1_000_000)), extname="EVENTS")


def stars(path: str, rng: np.random.Generator) -> None:
    count = 10_000_000
    columns = {
        "NAME": np.strings.add(b"J", rng.integers(10**9, 10**14, count).astype("S15")),
        "CLASS": rng.choice(np.array([b"STAR", b"GALAXY", b"QSO"]), count),
        "RA": rng.uniform(0, 360, count),
        "DEC": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "MAG": rng.uniform(12, 24, count).astype("f4"),
    }
    fitsio.write(path, np.rec.fromarrays(columns.values(), names=list(columns)), extname="STARS")


def ascii_stars(path: str, rng: np.random.Generator) -> None:
    rows = fitsio.read(make("stars.fits"), columns=["NAME", "RA", "DEC", "MAG"])
    forms = {"NAME": "A16", "RA": "F12.7", "DEC": "F12.7", "MAG": "F8.3"}
    columns = [fits.Column(name, form, array=rows[name][:1]) for name, form in forms.items()]
    header = fits.TableHDU.from_columns(columns, name="STARS").header
    header["NAXIS2"] = len(rows)
    with open(path, "w") as file:
        file.write(fits.PrimaryHDU().header.tostring() + header.tostring())
        for part in np.array_split(rows, 100):
            file.writelines(f"{n:16}{a:12.7f}{d:12.7f}{m:8.3f}" for n, a, d, m in part.tolist())
        file.write(" " * (-48 * len(rows) % 2880))


def _extra_card(n: int, value: int) -> str:
    """An integer, a real number or a text, by turns."""
    field = [f"{value:20}", f"{value / 7:20.6f}", f"'value {value}'".ljust(20)][n % 3]
    return f"KEY{n:<5}= {field} / extra card".ljust(80)


def many(path: str, rng: np.random.Generator) -> None:
    opening = fits.ImageHDU(np.zeros((32, 32), "i2")).header.tostring(endcard=False, padding=False)
    with open(path, "wb") as file:
        fits.PrimaryHDU().writeto(file)
        values = rng.integers(0, 10**6, 100)
        for _ in range(20_000):
            values[1::5] = rng.integers(0, 10**6, 20)
            cards = [_extra_card(n, value) for n, value in enumerate(values.tolist())]
            file.write((opening + "".join(cards) + "END").ljust(3 * 2880).encode())
            file.write(rng.bytes(2048).ljust(2880, b"\0"))


def ragged(path: str, rng: np.random.Generator) -> None:
    count = 2_000_000
    lengths = rng.integers(0, 101, count)
    rows = np.empty(count, [("ENERGY", ">f4"), ("GRADE", ">i2"), ("SAMPLES", ">i4", 2)])
    rows["ENERGY"], rows["GRADE"] = rng.uniform(0, 10000, count), rng.integers(0, 8, count)
    rows["SAMPLES"] = np.column_stack([lengths, 4 * (np.cumsum(lengths) - lengths)])
    heap = rng.random(lengths.sum(), "f4").astype(">f4")
    header = fits.BinTableHDU(rows, name="EVENTS").header
    del header["TDIM3"]
    header["TFORM3"], header["PCOUNT"] = "1PE(100)", heap.nbytes
    with open(path, "wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        file.writelines(
            [rows.tobytes(), heap.tobytes(), bytes(-(rows.nbytes + heap.nbytes) % 2880)]
        )


def small(path: str, rng: np.random.Generator) -> None:
    fitsio.write(path, rng.random((32, 32)), header={f"KEY{n}": n for n in range(20)})


def stamps(path: str, rng: np.random.Generator) -> None:
    blobs = []
    for _ in range(5000):
        fits.PrimaryHDU(rng.normal(100, 10, (63, 63)).astype("f4")).writeto(buffer := io.BytesIO())
        blobs.append(gzip.compress(buffer.getvalue()))
    with open(path, "wb") as file:
        pickle.dump(blobs, file)


def flood(path: str, rng: np.random.Generator) -> None:
    os.mkdir(path)
    for number in range(2000):
        hdu = fits.PrimaryHDU(rng.normal(1000, 30, (72, 72)).astype("i2"))
        hdu.header.update(OBJECT="M31", EXPTIME=0.1, FRAME=number)
        hdu.writeto(f"{path}/{number:04}.fits", checksum=True)


MAKERS = {
    "events.fits": events,
    "events.fits.gz": gzipped_events,
    "few.fits": few,
    "float.fits": floats,
    **{f"float{n}.fits": partial(other_floats, n) for n in range(2, 6)},
    "float.fits.fz": tiled_floats,
    "flood": flood,
    "stars.fits": stars,
    "ascii.fits": ascii_stars,
    "image.fits": image,
    "image.fits.fz": tiled_image,
    "many.fits": many,
    "ragged.fits": ragged,
    "sky-events.fits": sky_events,
    "src.reg": region,
    "small.fits": small,
    "stamps.pickle": stamps,
}


def make(name: str) -> str:
    if not os.path.exists(name):
        print(f"making {name}", file=sys.stderr)
        unfinished = f"unfinished-{os.getpid()}.fits"
        MAKERS[name](unfinished, np.random.default_rng(2880))
        os.rename(unfinished, name)
    return name


if __name__ == "__main__":
    for each in sys.argv[1:]:
        make(each)
