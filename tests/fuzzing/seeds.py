"""Small sound inputs of every kind, for the mutations to start from."""

import bz2
import gzip
import io
import lzma
import struct
from functools import cache

import numpy as np

import fitsstream as fs
from fitsstream.stages import checksum, compress
from tests.interop.aips_files import DOUBLE, INTEGER, LOGICAL, LONG, SINGLE, aips_file
from tests.support import extension, noise, piped, primary, sample_file, tapes

WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
WCS |= {"CRPIX1": 3.0, "CRPIX2": 2.0, "CDELT1": -0.01, "CDELT2": 0.01}


def columns(forms):
    cards = {"TFIELDS": len(forms)}
    for n, (name, form) in enumerate(forms.items(), 1):
        cards |= {f"TTYPE{n}": name, f"TFORM{n}": form}
    return cards


def _table(kind, forms, rows, heap=b"", **cards):
    cards = columns(forms) | {"PCOUNT": len(heap), "EXTNAME": "EVENTS", "GAIN": 2.5} | cards
    shape = (len(rows[0]), len(rows))
    return primary() + extension(kind, axes=shape, data=b"".join(rows) + heap, **cards)


def binary_table():
    forms = {"X": "J", "Y": "E", "TIME": "D", "S": "4A", "V": "6I", "OK": "L", "BITS": "5X"}
    rows = [
        struct.pack(">ifd4s6hcBqff", n, n / 2, n, b"ab  ", *range(6), b"T", n, -n, n, 1)
        for n in range(6)
    ]
    cards = {"TNULL1": 3, "TDIM5": "(3,2)", "TDISP2": "F8.2", "TLMIN1": 0, "TLMAX1": 9}
    return _table("BINTABLE", forms | {"K": "K", "C": "C"}, rows, TZERO5=32768, **cards)


def heap_table():
    forms = {"X": "J", "V": "PI(3)", "S": "PA(4)", "Y": "QE(2)", "BITS": "PX", "OK": "PL"}
    rows = [struct.pack(">5i2q4i", n, n, 0, 4, 8, 2, 12, 9, 1, 2, 20) for n in range(4)]
    return _table("BINTABLE", forms, rows, noise(8) + b"text" + bytes(8) + b"TF")


def ascii_table():
    forms = {"X": "I6", "Y": "F10.3", "TIME": "D24.8", "S": "A4", "K": "I22"}
    rows = [f"{n:6}{n / 3:10.3f}{n * 1e9:24.8E}ab  {-n:22}".encode() for n in range(5)]
    places = {f"TBCOL{n}": at for n, at in enumerate([1, 7, 17, 41, 45], 1)}
    return _table("TABLE", forms, rows, TNULL1="3", **places)


def groups():
    cards = {"GROUPS": True, "PCOUNT": 3, "GCOUNT": 4, "PTYPE1": "X", "PTYPE2": "Y", "PTYPE3": "Y"}
    return primary(axes=(0, 3, 2), bitpix=16, data=noise(72), PSCAL2=0.5, **cards)


def good_times():
    return _table(
        "BINTABLE", {"START": "D", "STOP": "D"}, [struct.pack(">2d", 1, 3)], EXTNAME="GTI"
    )


def _sky_columns(code="TAN", ra=10.0):
    cards = {"TCTYP1": f"RA---{code}", "TCTYP2": f"DEC--{code}", "TCRVL1": ra, "TCRVL2": 20.0}
    return cards | {"TCRPX1": 3.0, "TCRPX2": 2.0, "TCDLT1": -0.01, "TCDLT2": 0.01}


def sky_events():
    rows = [struct.pack(">df", n % 6, n // 6) for n in range(36)]
    return _table("BINTABLE", {"X": "D", "Y": "E"}, rows, **_sky_columns())


def region_table():
    forms = {"X": "3D", "Y": "3D", "SHAPE": "16A", "R": "4E", "ROTANG": "2E", "COMPONENT": "I"}
    names = [b"CIRCLE", b"!ROTBOX", b"POLYGON", b"Pie", b"ELLIPTANNULUS", b"ROTRECTANGLE"]
    rows = [
        struct.pack(">6d16s6fh", 1, 5, 2, 1, 2, 5, name, 1, 2, 3, 4, 20, 130, n // 2)
        for n, name in enumerate(names)
    ]
    return _table("BINTABLE", forms, rows, EXTNAME="REGION", **_sky_columns("SIN", 10.01))


REGIONS = [
    "global include=1\nphysical\ncircle(3,3,2) # text={a;b}\n-box(3,3,1,2,30)\npoint 1 2",
    "polygon(0,0,5,1,2,5)*!line(0,0,4,4)+rectangle(1,1,3,4,10)-diamond(2,2,1,3)|pie(2,2,1,2,0,90)",
    'fk5;annulus(0:40:00,+20:00:00,30",1\',0.03d);ellipse(10d,20d,9",8",50",70",45)',
    "galactic\nepanda(119.3,-42.8,0,270,3,0.1,0.2,1,2,1,30)\n-polygon(119,-42,120,-43,119,-43)",
    '# format: hms (fk4)\n-bpanda(0h37m22s,19d43m,10,90,1,1p,1p,4p,3p,1)\nimage;circle(2,2,40")',
]


def tiled_table():
    """Four rows in one tile. V has arrays, each packed by itself, and their descriptors."""
    array = gzip.compress(bytes(80), mtime=0)
    spans = [struct.pack(">2i", 20, 80 * n) for n in range(4)] + [
        struct.pack(">2q", len(array), 0)
    ] * 4
    heap, row = array, b""
    for column in (noise(16), noise(32), b"".join(spans)):
        packed = gzip.compress(column, mtime=0)
        heap, row = heap + packed, row + struct.pack(">2q", len(packed), len(heap))
    cards = {"ZTABLE": True, "ZTILELEN": 4, "ZNAXIS1": 20, "ZNAXIS2": 4, "ZPCOUNT": 320}
    cards |= {"ZFORM1": "J", "ZFORM2": "D", "ZFORM3": "PJ(20)"}
    cards |= {"ZCTYP1": "GZIP_1", "ZCTYP2": "GZIP_2", "ZCTYP3": "GZIP_1"}
    return _table("BINTABLE", dict.fromkeys("XYV", "1QB"), [row], heap, **cards)


def _picture(dtype, shape=(8, 12)):
    pixels = np.random.default_rng(0).normal(100, 5, shape).astype(dtype)
    bitpix = pixels.itemsize * (-8 if pixels.dtype.kind == "f" else 8)
    return primary(axes=shape[::-1], bitpix=bitpix, data=pixels.tobytes(), **WCS)


@cache
def images():
    scaled = extension("IMAGE", axes=(6, 4), bitpix=16, data=noise(48), BZERO=32768, BLANK=7)
    return [_picture(">i2"), _picture(">f4"), _picture(">i8", (2, 4, 6)), primary() + scaled]


@cache
def tables():
    return [binary_table(), heap_table(), ascii_table(), groups()]


@cache
def files():
    long = primary("LONG    = 'ab&'", "CONTINUE  'cd' / [s] end", "HIERARCH A B = 1", "HISTORY x")
    return [*images(), *tables(), sample_file(), piped(sample_file(), checksum()), long]


@cache
def tiles():
    from tests.support.tiles import CODECS, astropy_tiles, lacks, sky, with_cards

    made = [tiled_table(), tiled_table(), *(piped(each, compress()) for each in images()[:2])]
    for codec in (codec for codec in CODECS if not lacks(codec)):
        options = {"compression_type": codec, "tile_shape": (8, 8), "dither_seed": 1}
        made.append(astropy_tiles(sky((16, 12), "i2"), **options))
        if codec != "PLIO_1":
            made.append(astropy_tiles(sky((16, 12), "f4"), quantize_method=2, **options))
    # Without these columns, the keywords of the same names apply.
    made.append(made[-1].replace(b"'ZSCALE", b"'XSCALE").replace(b"'ZZERO", b"'XZERO"))
    blanks = primary(axes=(8, 8), bitpix=16, data=bytes(128), BLANK=0)
    return [*made, with_cards(piped(blanks, compress()), ZBLANK=0)]


@cache
def packed():
    from ncompress import compress as lzw

    plain = binary_table()
    twice = gzip.compress(plain[:999], mtime=0) + gzip.compress(plain[999:], mtime=0)
    return [twice, bz2.compress(plain, 1), lzma.compress(plain, preset=0), lzw(plain)]


@cache
def arrow_files():
    """Parquet and Arrow, with and without a FITS header in their metadata."""
    import pyarrow as pa
    from pyarrow import parquet

    made = []
    for data in tables()[:2]:
        with fs.read(data).hdus() as hdus:
            table = next(hdu for hdu in hdus if hdu.index).to_arrow().read_all()
        for each in (table, table.replace_schema_metadata()):
            parquet.write_table(each, stored := io.BytesIO(), compression="none")
            with pa.ipc.new_stream(streamed := io.BytesIO(), each.schema) as writer:
                writer.write_table(each)
            made += [stored.getvalue(), streamed.getvalue()]
    return made


@cache
def reels():
    """Each is a list of frames."""
    one, two = tapes.blocks(tapes.picture(3), 2880), tapes.blocks(sample_file(), 5760)
    labelled = [
        tapes.volume(
            "NIGHT1",
            tapes.section("A", one, encoding=code),
            tapes.section("B", two, 2, trailer=trailer, encoding=code),
            encoding=code,
        )
        for code, trailer in [("ascii", "EOF"), ("cp037", "EOF"), ("ascii", "EOV")]
    ]
    return [tapes.unlabelled(one, two), *labelled]


@cache
def aips_tables():
    """Each is a file, and the options that read it."""
    codes = [INTEGER, 197, 63, SINGLE, LOGICAL, DOUBLE, LONG]
    columns = [(f"COLUMN {n}", "JY", code) for n, code in enumerate(codes)]
    rows = [(n, f"{n:019b}", "3C", n / 4, True, n / 7, -n) for n in range(20)]
    more = {"keywords": [("DKEY", 1.5), ("CKEY", "a"), ("LKEY", True)], "selections": ["A > 1"]}
    return [
        (aips_file(columns, rows, deselected=[2], sort=(1, -2), title="T", **more), {}),
        (aips_file(columns, rows, order="<", floats="vax", **more), {"floats": "vax"}),
    ]


def indi_talk():
    vector = '<setBLOBVector device="CCD &amp; co"><oneBLOB name="CCD1" {}>\n{}\n</oneBLOB>\n'
    frames = [
        ('size="20" format=".fits"', "U0lNUExFICA9ICAgICAg\nICAgICA="),
        ("size='99' len='7' format='.fits.fz'", "U0lNUExFIAAAAAAAAAAAAAAAAA=="),
        ('size="99" format=".fits.z"', "eJwL9vQN8HEFAAZJAcs="),
        ('size="4" format=".jpg"', "SkZJRg=="),
    ]
    opening = "<?xml version='1.0'?><!-- hello --><defTextVector device='CCD &#38; co'/>\n"
    return (
        opening + "".join(vector.format(*each) + "</setBLOBVector>" for each in frames)
    ).encode()
