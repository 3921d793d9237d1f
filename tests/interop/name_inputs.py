"""Seeded files for extended names to work on: events with good times, and images."""

import gzip
import io

import numpy as np
from astropy.io import fits

from tests.support.arrays import objects, saved, table_hdu

ROWS = 240
# For each column of plain numbers, the least and the greatest value.
RANGES = {
    "TIME": (500, 560),
    "X": (1, 40),
    "Y": (1, 40),
    "CHIPX": (1, 16),
    "PI": (0, 99),
    "PHA": (10, 300),
    "KEV": (0, 9),
    "GRADE": (0, 7),
    "FRAME": (40000, 40060),
    "RATE": (5, 200),
    "V_X": (-50, 50),
    "V_Y": (-50, 50),
}
OTHER_COLUMNS = ["OK", "BITS", "NAME", "BANDS", "GRID"]
SIZES = {"0": (9, 7), "SCI": (9, 7), "SCI,2": (9, 7), "RAW": (8, 5), "SCALED": (6, 4)}
SIZES |= {"BYTES": (7, 3), "SIGNED": (7, 3), "CUBE": (5, 4, 3), "TURNED": (9, 7), "LINE": (12,)}
REGIONS = {
    "disc.reg": "physical\ncircle(20.3,19.2,11.1)",
    "holed.reg": "image\nbox(21.2,20.1,30,17,25)\n-ellipse(18.3,20.4,6,3,70)",
    "parts.reg": "polygon(2.5,3.1,30.2,6.3,12.4,33.3)\nannulus(28.1,27.2,3,9)\npie(5.1,5.2,10,35)",
    "sky.reg": 'fk5\ncircle(150.103,2.198,30")\n-box(10:00:24.5,+02:12:03,20",9",15)',
}


def with_cards(data, index, cards):
    """Adds cards to one HDU, without astropy applying any scaling that they state."""
    with fits.open(io.BytesIO(data)) as hdus:
        place = hdus[index].fileinfo()
    header = fits.Header.fromstring(data[place["hdrLoc"] : place["datLoc"]].decode())
    header.update(cards)
    return data[: place["hdrLoc"]] + header.tostring().encode() + data[place["datLoc"] :]


def _gti(name, *pairs, **keywords):
    starts, stops = zip(*pairs, strict=True)
    return table_hdu(name, keywords, START=("D", starts), STOP=("D", stops))


def _events(rng):
    def whole(name):
        return rng.integers(RANGES[name][0], RANGES[name][1] + 1, ROWS)

    def real(name):
        return rng.uniform(*RANGES[name], ROWS)

    def gapped(values, null):
        return np.where(rng.random(ROWS) < 0.08, null, values)

    table = table_hdu(
        TIME=("D", np.sort(real("TIME")), {"unit": "s"}),
        X=("E", real("X")),
        Y=("E", real("Y")),
        CHIPX=("I", whole("CHIPX")),
        PI=("J", gapped(whole("PI"), -7), {"null": -7}),
        PHA=("I", whole("PHA"), {"unit": "adu"}),
        KEV=("E", gapped(real("KEV"), np.nan), {"unit": "keV"}),
        GRADE=("B", whole("GRADE")),
        FRAME=("I", whole("FRAME") - 32768),
        RATE=("I", (whole("RATE") - 5) * 2),
        V_X=("D", real("V_X")),
        V_Y=("D", real("V_Y")),
        OK=("L", rng.random(ROWS) < 0.6),
        BITS=("6X", rng.random((ROWS, 6)) < 0.5),
        NAME=("6A", rng.choice(["M31", "Vega", "3C 273", "LMC"], ROWS)),
        BANDS=("3E", rng.uniform(0, 5, (ROWS, 3))),
        GRID=("4J", rng.integers(0, 30, (ROWS, 4)), {"dim": "(2,2)"}),
    )
    cards = {"TZERO9": 32768, "TSCAL10": 0.5, "TZERO10": 5.0, "TLMIN4": 1, "TLMAX4": 16}
    for n, kind, value, step in (2, "RA---TAN", 150.1, -0.001), (3, "DEC--TAN", 2.2, 0.001):
        axis = {"TCTYP": kind, "TCRVL": value, "TCDLT": step, "TCRPX": 20.5}
        cards |= {f"{root}{n}": v for root, v in (axis | {"TLMIN": 0.5, "TLMAX": 40.5}).items()}
    cards |= {"TIMEZERO": 2.0, "TSTART": 500.0, "TSTOP": 560.0, "EXPOSURE": 41.5, "STEP": 3}
    cards |= {"OBJECT": "Field", "RA_OBJ": 150.1, "RA_PNT": 150.2, "HDUNAME": "LIST"}
    later = _gti("GTI", (503, 520), (531.5, 549), TIMEZERO=2.0), _gti("LATEGTI", (540, 570))
    return with_cards(saved(table, *later), 1, cards)


def _images(rng):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 31.0, "CRVAL2": -4.0}
    sky |= {"CRPIX1": 4.5, "CRPIX2": 3.0, "OBJECT": "Field", "EXPOSURE": 4.0}
    plain = fits.Header(sky | {"CDELT1": -0.02, "CDELT2": 0.02})
    turned = fits.Header(sky | {"CD1_1": -0.016, "CD1_2": 0.012, "CD2_1": 0.012, "CD2_2": 0.016})

    def pixels(name, kind, low=0, high=90):
        return rng.uniform(low, high, SIZES[name][::-1]).astype(kind)

    holed = np.where(rng.random((7, 9)) < 0.1, np.nan, pixels("SCI", "f4")).astype("f4")
    cells = table_hdu(
        "CELLS",
        {"1CTYP2": "WAVE", "1CRVL2": 5e-7, "1CDLT2": 1e-9, "1CRPX2": 2.0, "OBJECT": "Field"},
        DEPTH=("E", [5, 10, 20]),
        STAMP=("12E", rng.random((3, 3, 4)), {"dim": "(4,3)", "unit": "Jy"}),
        COUNTS=("6I", rng.integers(0, 9, (3, 6)), {"null": 4}),
        TRACE=("PJ()", objects([rng.integers(0, 99, n).astype("i4") for n in (3, 7, 5)])),
    )
    stars = [
        fits.Column("ID", "I5", array=np.arange(15)),
        fits.Column("MAG", "F7.2", array=rng.uniform(8, 19, 15)),
        fits.Column("BAND", "A3", array=rng.choice(["g", "r", "Ks"], 15)),
    ]
    data = saved(
        fits.PrimaryHDU(pixels("0", "i2"), plain),
        fits.ImageHDU(holed, plain, "SCI", ver=1),
        fits.ImageHDU(pixels("SCI", "f8"), plain, "SCI", ver=2),
        fits.ImageHDU(pixels("RAW", "u2", 100, 200), name="RAW"),
        fits.ImageHDU(pixels("SCALED", "i2", 0, 12), name="SCALED"),
        fits.ImageHDU(pixels("BYTES", "u1"), name="BYTES"),
        fits.ImageHDU(pixels("SIGNED", "i1", -40, 40), name="SIGNED"),
        fits.ImageHDU(pixels("CUBE", "i4"), name="CUBE"),
        fits.ImageHDU(pixels("TURNED", "f4"), turned, "TURNED"),
        fits.ImageHDU(pixels("LINE", "i2", 0, 9), name="LINE"),
        cells,
        fits.TableHDU.from_columns(stars, name="STARS"),
    )
    data = with_cards(data, 4, {"BSCALE": 0.25, "BZERO": 10.0, "BLANK": 3})
    return with_cards(data, 9, {"BLANK": 2})


def write_inputs(folder, seed=0):
    rng = np.random.default_rng(seed)
    events = _events(rng)
    split = _gti("GTI", (0, 21), TIMEZERI=510, TIMEZERF=0.25)
    quiet = table_hdu("QUIET", T0=("D", [505, 544]), T1=("D", [512, 551]))
    files = {
        "events.fits": events,
        "packed.fits.gz": gzip.compress(events),
        "images.fits": _images(rng),
        "times.fits": saved(split, _gti("OTHERGTI", (500, 509), (530, 555)), quiet),
        "rows.txt": b"// soft and single\nKEV < 4 &&\n   GRADE < 3\n",
        "columns.txt": b"// few\nTIME,\nCHANNEL == PI;\nEV(J) = KEV * 1000\n",
        "pixels.txt": b"// doubled\nX +\nX\n",
        **{name: f"{text}\n".encode() for name, text in REGIONS.items()},
    }
    for name, data in files.items():
        (folder / name).write_bytes(data)
