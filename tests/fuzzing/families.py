"""Headers that are rich in the keywords that stages make true, with odd values among them."""

import re
import struct
from functools import cache
from pathlib import Path

import fitsstream.keywords
from tests.fuzzing import mutations as mutate
from tests.fuzzing import seeds
from tests.support import extension, noise, primary

_SECTIONS = dict.fromkeys(["DATASEC", "CCDSEC", "DETSEC", "BIASSEC"], "[1:6,1:4]")
_DATES = {"DATE-OBS": "2020-01-01T00:00:01", "DATE-END": "2020-01-01", "TIME-END": "00:00:06"}
_DATES |= {"MJD-OBS": 58849.0, "MJD-END": 58849.1, "TIMESYS": "TT"}
_SIP = {"CTYPE1": "RA---TAN-SIP", "A_ORDER": 2, "A_2_0": 1e-5, "B_ORDER": 2, "B_1_1": 1e-6}
_PLATE = {"CNPIX1": 5, "CNPIX2": 7, "PPO3": 9.0, "PPO6": 9.0, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0}
_OF_IMAGES = [
    seeds.WCS | {"CROTA2": 30.0, "XCEN": 1.0, "YCEN": 1.0, "FOVX": 6.0, "S_REGION": "CIRCLE 1 2 3"},
    seeds.WCS | _SIP | {"CD1_1": 0.1, "CD1_2": 0.1, "CD2_2": 0.1, "CRPIX1A": 1.0, "PC1_2A": 0.5},
    {"CPDIS1": "Lookup", "DP1": "AXIS.1: 1", "D2IMDIS1": "Lookup", "D2IM1": "EXTVER: 1"},
    {"CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 1e6, "CRPIX3": 1.0, "ALTRPIX": 1.0, "WCSAXES": 3},
    {"CTYPE1": "WAVE-TAB", "PS1_0": "WCS-TAB", "PV1_1": 1, "COEFF0": 3.5, "COEFF1": 1e-4},
    _PLATE | {"AMDX1": 67.0, "AMDY1": 67.0},
    {"LTV1": 2.0, "LTM1_1": 1.0, "LTM2_2": 0.5, "WAT0_001": "system=multispec", "APNUM1": "1 1"},
    _SECTIONS | {"CCDSUM": "1 1", "XBINNING": 1, "BAYERPAT": "RGGB", "XBAYROFF": 0, "XORGSUBF": 3},
    _DATES | {"EXPTIME": 5.0, "NCOMBINE": 2, "GAIN": 2.0, "RDNOISE": 4.0, "SATURATE": 6e4},
    {"BUNIT": "Jy/beam", "BMAJ": 0.1, "PIXAR_SR": 1e-9, "DATAMIN": 0, "NPIX1": 6, "PIXVALUE": 1.0},
]
_CLOCK = {"TSTART": 0.0, "TSTOP": 6.0, "MJDREFI": 58849, "MJDREFF": 0.5, "TIMEUNIT": "s"}
_OF_TABLES = [
    _CLOCK | _DATES,
    _CLOCK | {"TIMEZERO": 1.0, "TIMEDEL": 0.5, "TIMEPIXR": 0.0, "TELAPSE": 6.0},
    {"ONTIME": 5.0, "LIVETIME": 4.0, "EXPOSURE": 4.0, "DEADC": 0.8, "ONTIME1": 5.0},
    {"DSTYP1": "TIME", "DSVAL1": "TABLE", "DSREF1": ":GTI", "DSTYP2": "X", "DSVAL2": "0:9"},
    {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRPX1": 3.0, "TCDLT1": 0.1, "TP1_2": 0.5},
    {"MTYPE1": "sky", "MFORM1": "X,Y", "TSORTKEY": "TIME,-X", "1CTYP2": "FREQ", "TDMAX1": 5},
    {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 1, "FIRSTPIX": 0, "INDXSCHM": "IMPLICIT"},
    {"SEGMENT": 1, "SEGMORE": True, "EXTVER": 1, "HDUCLAS1": "EVENTS", "TUNIT3": "s"},
]
_TEXTS = [
    *["[0:0,9:1]", "[1:999999999999999999,*]", "[2:1]", "[:,:,:,:]", "0 0", "2x2", "1e999 1"],
    *["9999-12-31T23:59:60.9", "0001-01-01", "2020-02-30T00:00:00", "31/12/99", "24:00:00", "1:2"],
    *["AXIS.1: 9", "AXIS.0: 1e999", "EXTVER: nan", "NAXES: -1", "\xb2", "d", "yr", "ms", "UTC"],
    *["ERROR", "QUALITY", "INVMSE", "GTI", "STDGTI01", "BEAMS", "WCSDVARR", "X,,", "(X", "9" * 60],
]
_NOTES = """--BEGIN-ASTROPY-SERIALIZED-COLUMNS--
datatype:
- {name: X, unit: m, datatype: int32}
- name: 'Y'
  meta: &id001 {a: 1}
meta:
  __serialized_columns__:
    place:
      x: !astropy.table.SerializedColumn {name: X}
      y: *id001
--END-ASTROPY-SERIALIZED-COLUMNS--"""


@cache
def _known():
    """Every word in the families' source that could be a keyword, so that none is forgotten."""
    paths = Path(fitsstream.keywords.__file__).parent.rglob("*.py")
    source = re.sub(r"\{\w}|\\d|(?<=[A-Z_])[nijk]", "#", "".join(map(Path.read_text, paths)))
    return sorted(set(re.findall(r"(?<![\w#])[A-Z][A-Z\d_#-]{1,7}(?![\w#])", source)))


def _cards(rng, families):
    chosen = rng.sample(families, rng.randint(1, 3))
    return {key: value for family in chosen for key, value in family.items()}


def _damaged(rng, cards):
    """Whole cards, which are fit for any header."""
    lines = dict.fromkeys(cards)
    for _ in range(rng.randint(0, 4)):
        key = rng.choice(list(cards) if rng.random() < 0.6 else _known())
        key = re.sub("#", lambda _: rng.choice("0112239"), key)
        like = cards.get(key, rng.choice(["", 0, 0]))
        if rng.random() < 0.1:
            value = rng.choice(mutate.ODD)
        elif isinstance(like, str):
            text = rng.choice([rng.choice(_TEXTS), mutate.text(rng, like), *mutate.WORDS[-9:-7]])
            value = f"'{text[:68]}'"
        else:
            value = mutate.number(rng)
        lines[key] = f"{key:8}= {value}".encode("latin-1", "replace").decode("latin-1")
    sound = {key: cards[key] for key, line in lines.items() if line is None}
    return list(filter(None, lines.values())), sound


def _hdu(rng, kind, cards, *more, **layout):
    lines, sound = _damaged(rng, cards)
    make = primary if kind is None else lambda *lines, **rest: extension(kind, *lines, **rest)
    return make(*lines, *more, **layout | sound)


def image(rng):
    cards, axes = _cards(rng, _OF_IMAGES), rng.choice([(6, 4), (6, 4, 2)])
    layout = {"axes": axes, "bitpix": 16, "data": noise(48 * (len(axes) - 1))}
    if rng.random() < 0.6:
        return _hdu(rng, None, cards, **layout)
    name = rng.choice(["ERR", "DQ", "IVAR", "EXPMAP", "WCSDVARR", "D2IMARR"])
    science = {"EXTNAME": "SCI", "EXTVER": 1, "INHERIT": True} | _cards(rng, _OF_IMAGES)
    companion = {"EXTNAME": name, "EXTVER": 1, "CRVAL1": 0.0, "CDELT1": 2.0}
    later = [_hdu(rng, "IMAGE", each, **layout) for each in (science, companion)]
    return _hdu(rng, None, cards) + b"".join(later)


def _rows(rng, cards, forms, rows, *more):
    layout = {"axes": (len(rows[0]), len(rows)), "data": b"".join(rows)}
    return _hdu(rng, "BINTABLE", cards, *more, **layout, **seeds.columns(forms))


def table(rng):
    notes = mutate.text(rng, _NOTES).encode("ascii", "replace").decode() * (rng.random() < 0.2)
    comments = [f"COMMENT {line[:72]}" for line in notes.splitlines()]
    rows = [struct.pack(">ifd2s2h", n, n / 2, n, b"ab", n, 1) for n in range(6)]
    forms = {"X": "J", "Y": "E", "TIME": "D", "S": "2A", "V": "2I"}
    events = _rows(rng, {"EXTNAME": "EVENTS"} | _cards(rng, _OF_TABLES), forms, rows, *comments)
    spans = [struct.pack(">2d", 1, 3), struct.pack(">2d", 4, rng.choice([5, 5, 1e308, -1]))]
    good = _rows(rng, {"EXTNAME": "GTI"} | _CLOCK, {"START": "D", "STOP": "D"}, spans)
    return _hdu(rng, None, _cards(rng, _OF_TABLES[:3])) + rng.choice([events + good, good + events])
