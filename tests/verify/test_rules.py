"""Each rule is tripped by a small file, in which nothing else is found."""

import re

import pytest

from fitsstream.core.quirks import MESSAGES
from fitsstream.verify.codes import CODES
from fitsstream.verify.units import unit_problem
from tests.support import ROOT, card, extension, fitsverify, header_bytes, primary, sample_file
from tests.support.verification import (
    ascii_table,
    codes,
    edited,
    findings,
    groups,
    image,
    span,
    table,
)

INT = [b"1234"]
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 1, "CRPIX2": 1}
SKY |= {"CRVAL1": 1.5, "CRVAL2": 2.5}
TILED = {"ZIMAGE": True, "ZCMPTYPE": "RICE_1", "ZBITPIX": 16, "ZNAXIS": 2, "ZNAXIS1": 5}
TILED |= {"ZNAXIS2": 2, "TTYPE1": "COMPRESSED_DATA"}
PACKED = {"ZTABLE": True, "ZNAXIS1": 4, "ZNAXIS2": 9, "ZPCOUNT": 0, "ZTILELEN": 5, "ZFORM1": "4A"}
SPANS = [span(1, 0), span(1, 1)]


def tiled(tform="1PB(1)", base=TILED, **keywords):
    cards = {key: value for key, value in (base | keywords).items() if value is not None}
    return table(tform, SPANS, heap=b"ab", **cards)


def two_columns(second, **keywords):
    return table("I", INT, TFIELDS=2, TFORM2="I", **{"TTYPE2": second} | keywords)


FAULTY = {
    "unreadable": [b"<html>", edited(image(), "BITPIX", "BITPIX  = 12"), b""],
    "truncated": [image()[:2884], image()[:100]],
    "missing-fill": [image()[:2890]],
    "header-fill": [primary()[:-1] + b"x"],
    "data-fill": [image()[:-1] + b" ", ascii_table("A1", [b"a"])[:-1] + b"\0"],
    "trailing-fill": [image() + bytes(2880)],
    "special-records": [image() + b"junk"],
    "stray-header": [image() + b"x" * 80 + extension("IMAGE")[:2800]],
    "unknown-extension": [primary() + extension("MOVIE"), primary() + extension("image")],
    "prototype-extension": [table("J", INT, kind="A3DTABLE"), primary() + extension("IUEIMAGE")],
    "duplicate-hdu": [primary(EXTNAME="A") + extension("IMAGE", EXTNAME="A", EXTVER=1)],
    "stale-checksum": [image(CHECKSUM="0" * 16)],
    "stale-datasum": [image(DATASUM="1")],
    "simple-false": [image(SIMPLE=False)],
    "missing-count": [primary() + header_bytes(XTENSION="IMAGE", BITPIX=8, NAXIS=0, PCOUNT=0)],
    "mandatory-order": [header_bytes(SIMPLE=True, BITPIX=8, OBJECT="x", NAXIS=0)],
    "free-format": [
        edited(image(), "BITPIX", "BITPIX  = 16"),
        edited(table("J", INT), "TFORM1", "TFORM1  =  'J'"),
        edited(ascii_table("I4", INT), "TBCOL1", "TBCOL1  = 1"),
        edited(primary() + extension("IMAGE"), "XTENSION", "XTENSION= 'IMAGE'"),
    ],
    "duplicate-mandatory": [image(card("NAXIS1", 2)), table("J", INT, card("TFORM1", "J"))],
    "bad-structure": [
        primary() + extension("IMAGE", GCOUNT=2),
        primary() + extension("BINTABLE", axes=(0, 0), TFIELDS=-1),
        image(GROUPS=True),
    ],
    "illegal-byte": [image("COMMENT caf\xe9"), image("HIERARCH A = 1 / \t.")],
    "illegal-keyword": [image("a.b     = 1")],
    "value-indicator": [image("KEY     =5")],
    "comment-without-slash": [image("KEY     = 'a' comment")],
    "duplicate-keyword": [image(card("KEY", 1), KEY=2)],
    "unquoted-value": [image("KEY     = some words")],
    "unterminated-string": [image("KEY     = 'a"), image("KEY     = 'a&'", "CONTINUE  'b")],
    "unescaped-quote": [image("KEY     = 'O'Hara'")],
    "huge-integer": [image(KEY=10**19 * 2)],
    "not-a-number": [image("KEY     = INDEF")],
    "lowercase-exponent": [image("KEY     = 1e5")],
    "decimal-comma": [image("KEY     = 1,5")],
    "old-complex": [image(f"KEY     = {1:20}{2:20}")],
    "stray-continue": [image("KEY     = 'a'", "CONTINUE  'b'")],
    "hierarch-continue": [image("HIERARCH A B = 'a&'", "CONTINUE  'b'")],
    "hierarch-value": [image("HIERARCH A B = words")],
    "keyword-type": [
        image(OBJECT=3),
        image(BZERO="0"),
        image(BLANK=1.0),
        image(EXTEND=1),
        image("OBJECT  ="),
        table("J", INT, TNULL1="x"),
        ascii_table("I4", INT, TNULL1=1),
        table("J", INT, TCRVL1="x"),
        table("J", INT, **{"1CTYP1": 1}),
    ],
    "keyword-place": [
        image(PCOUNT=0),
        image(TTYPE1="A"),
        image(PTYPE1="A"),
        image(XTENSION="IMAGE"),
        primary() + extension("IMAGE", EXTEND=True),
        table("J", INT, BSCALE=1),
        table("J", INT, TBCOL1=1),
        ascii_table("I4", INT, TDIM1="(1)"),
    ],
    "keyword-index": [
        image(NAXIS3=1),
        image(PV1_100=1),
        table("J", INT, TUNIT2="m"),
        table("J", INT, TUNIT01="m"),
        table("J", INT, TUNIT0="m"),
        table("J", INT, TCRVL2=1),
    ],
    "bad-date": [
        image(DATE="2021-02-30"),
        image(DATE=" "),
        image(DATE__END="20070425"),
        image(DATE__BEG="dusk"),
        table("J", INT, DOBS1="2001-1-1"),
        *(image(DATEREF=each) for each in ("10000-01-01", "-0001-01-01", "+10100-02-29", "never")),
    ],
    "reserved-continue": [
        image("OBJECT  = 'a&'", "CONTINUE  'b'"),
        table("J", INT, "TUNIT1  = 'k&'", "CONTINUE  'm'"),
    ],
    "time-keyword": [
        *(image(**{key: "1.5"}) for key in ("MJDREF", "JDREFF", "TSTART", "XPOSURE", "CPERI1A")),
        *(image(**{key: 5}) for key in ("TIMESYS", "DATEREF", "TREFPOS", "DATE-BEG")),
        image(MJDREFI=51910.5),
        image(TIMEDEL=3.2),
        tiled(TIMEOFFS=1.0),
    ],
    "time-value": [
        *(image(TIMESYS=each) for each in ("MJD", "tt", "TT()")),
        *(image(TIMEUNIT=each) for each in ("sec", "S", "Hz")),
        image(TREFPOS="topocenter"),
        image(TREFDIR="RA"),
        image(PLEPHEM="almanac"),
        image(TIMESYS="TAI(NIST)", DATE__END="1998-12-31T23:59:60.1"),
        table("J", INT, TRPOS1="MOON"),
        table("J", INT, TIMEPIXR=2),
    ],
    "date-zone": [image(DATE="2021-02-03T04:05:06Z")],
    "bad-unit": [image(BUNIT="JY/BEAM"), table("J", INT, TUNIT1="m^3/2")],
    "deprecated": [
        image(EPOCH=2000),
        image(TIMESYS="TDT"),
        image(DATE="01/02/93"),
        image(CROTA2=3),
        groups(),
    ],
    "blank-on-float": [image(bitpix=-32, data=bytes(16), BLANK=1)],
    "null-range": [image(BLANK=32768), table("4B", INT, TNULL1=-1)],
    "zero-scale": [image(BSCALE=0), table("J", INT, TSCAL1=0.0)],
    "bad-column": [table("Z", INT), ascii_table("I5", INT), ascii_table("G4", INT)],
    "bad-tform": [
        table("j", INT),
        table(" J", INT),
        table("2PB", [bytes(16)]),
        ascii_table("F4", [b"1.25"]),
    ],
    "row-width": [table("I", INT)],
    "overlapping-fields": [ascii_table("A4", INT, TFIELDS=2, TTYPE2="W", TFORM2="A1", TBCOL2=4)],
    "unnamed-column": [two_columns(" ")],
    "duplicate-column": [two_columns("v")],
    "column-name": [two_columns("a-b")],
    "column-keyword": [
        table("E", INT, TNULL1=0),
        table("4A", INT, TSCAL1=2),
        ascii_table("A4", INT, TZERO1=2),
    ],
    "bad-tdim": [
        table("4B", INT, TDIM1="(2,3)"),
        table("4B", INT, TDIM1="2x2"),
        table("PB", [span(3, 0)], heap=b"abc", TDIM1="(2,2)"),
    ],
    "tdim-mismatch": [table("4B", INT, TDIM1="(3)")],
    "bad-tdisp": [
        table("J", INT, TDISP1=each) for each in ("i4", "F8", "A4", "L1", "I2.3", "F8.2E2", "I0")
    ]
    + [table("E", INT, TDISP1="I4"), table("4A", INT, TDISP1="I4")],
    "bad-theap": [table("J", INT, THEAP=4), table("J", INT, heap=b"a", THEAP=3)],
    "bad-logical": [table("2L", [b"T\0", b"Ft"]), table("PL", [span(3, 0)], heap=b"T\0x")],
    "bad-bits": [table("3X", [b"\xf0"]), table("PX", [span(9, 0)], heap=b"\xff\xc0")],
    "bad-text": [
        table("2A", [b"a\n"]),
        table("4A", [b"a\0\xe9b"], TDIM1="(2,2)"),
        table("QA", [span(2, 0, 8)], heap=b"a\x7f"),
        ascii_table("A2", [b"a\0"]),
    ],
    "bad-number": [ascii_table("I3", [each]) for each in (b"***", b"1 2", b"1.0", b"1\0\0", b"  -")]
    + [ascii_table("E5.1", [each]) for each in (b"1.0e1", b"1.0E ", b"  .  ")],
    "implied-decimal": [ascii_table("F3.1", [b"123"])],
    "bad-gap": [ascii_table("A1", [b"a\x80"])],
    "bad-descriptor": [
        table("PI", [span(1, 0)], heap=b"a"),
        table("PA", [span(1, -1)], heap=b"a"),
        table("QB", [span(-1, 0, 8)], heap=b"a"),
        table("QM", [span(2**62, 0, 8)], heap=b"a"),
    ],
    "array-maximum": [table("PB(1)", [span(2, 0)], heap=b"ab")],
    "wcs-order": [image(**SKY, WCSAXES=2)],
    "wcs-axis": [image(WCSAXES=2, **SKY, CDELT3=1)],
    "wcs-conflict": [
        image(PC1_1=1, CD1_1=1),
        image(PC1_1=1, CROTA2=0),
        table("J", INT, TP1_1=1, TCD1_1=1),
    ],
    "wcs-value": [image(CDELT1=0.0), image(CRDER1=-1), image(EQUINOX=-1)],
    "wcs-singular": [image(CD1_1=1, CD1_2=2, CD2_1=2, CD2_2=4), image(PC1_1=0)],
    "wcs-incomplete": [image(CRPIX1=1), image(CDELT1A=1)],
    "wcs-column": [table("J", INT, TCNA2="x")],
    "wcs-celestial": [
        image(**SKY | {"CTYPE2": "DEC--SIN"}),
        image(**SKY | {"CTYPE1": "GLON-XYZ", "CTYPE2": "GLAT-XYZ"}),
        image(**SKY, CUNIT1="rad"),
    ],
    "wcs-frame": [image(RADESYS="J2000"), image(SPECSYS="LSR")],
    "tile-keyword": [
        tiled(ZCMPTYPE="ZIP"),
        tiled(ZBITPIX=None),
        tiled(ZNAXIS=3),
        tiled(ZTILE1=0),
        tiled(ZNAXIS1=5.0),
        tiled(ZQUANTIZ="SOME"),
        tiled(ZDITHER0=10001),
        tiled(ZSIMPLE=True, ZTENSION="IMAGE"),
        tiled(ZNAME1="BYTEPIX", ZVAL1=3),
        tiled(ZNAME1="NOISEBIT"),
        image(ZIMAGE=True),
        tiled(base=PACKED, ZFORM1=None),
        tiled(base=PACKED, ZNAXIS1=5),
        tiled(base=PACKED, ZTILELEN=0),
        tiled(base=PACKED, ZCTYP1="PLIO_1"),
    ],
    "tile-column": [tiled(TTYPE1="DATA"), tiled("8B"), tiled(ZZERO=1), tiled("K", PACKED)],
    "tile-count": [tiled(ZTILE1=4), tiled(base=PACKED, ZNAXIS2=11)],
}
# These cannot come alone.
ACCOMPANIED = {
    "wrapped-offset": (table("PB", [span(1, -(2**31))], PCOUNT=2**31 + 1), ["truncated"]),
    "keyword-index": (groups(PSCAL2=1), ["deprecated"]),
    "missing-count": (
        edited(groups(PCOUNT=2, GCOUNT=1)[:2880], "GCOUNT", ""),
        ["deprecated", "truncated"],
    ),
    "free-format": (edited(groups(), "GROUPS", "GROUPS  = T"), ["deprecated"]),
}
CONFORMING = [
    sample_file(),
    image(WCSAXES=2, **SKY, CD1_1=1e-30, CD1_2=1e-30, CD2_2=1e30, CUNIT1="deg", CROTA2=0),
    image(DATE="2016-12-31T23:59:60.5", DATEMODE="local", DATEFLAG=True),
    image(DATEREF="-00400-02-29", DATE__BEG="0000-02-29", DATE__END="+99999-12-31T23:59:60"),
    image(TIMESYS="TT(BIPM08)", DATE="1998-12-31T23:59:60", TREFPOS="BARYCENT", TIMEUNIT="Ba"),
    primary(TIMEDEL=1, TIMESYS="UT(WWV)", TREFDIR="RA_NOM,DEC_NOM", PLEPHEM="DE440", JDREFI=1),
    table("J", INT, TIMEOFFS=1.5, TIMEPIXR=0, TRPOS1="GEOCENTRE", DAVG1="2001-01-01"),
    image("KEY     = 'a&'", "CONTINUE  'b'", "HIERARCH OBJECT = 1", "UNDEF   =", BSCALE=1),
    header_bytes(SIMPLE=True, BITPIX=8, NAXIS=0) + extension("FOREIGN", BUNIT="m", TNULL1="x"),
    primary() + extension("IMAGE", EXTNAME="A") + extension("IMAGE", EXTNAME="A", EXTVER=2),
    table("4A", [b"a\0\xff\n"], TDISP1="A4"),
    table("PA", [span(3, 1), span(0, -5), span(1, 4)], heap=b"\xffa\0\xffb"),
    table("11X", [b"\xff\xe0"], TDISP1="Z2"),
    table("J", INT, TDISP1="E12.4E3", TNULL1=-(2**31), TCRVL1=1.0),
    ascii_table("E6.1", [b" 1.5-3", b"      ", b"1.D+2 ", b"NULL  "], TNULL1="NULL"),
    ascii_table("I25", [b"9" * 25 + b"\n"]),
    tiled(BZERO=32768, ZNAME1="BLOCKSIZE", ZVAL1=32),
    tiled(base=PACKED, TDISP1="A4", TDIM1="(2,2)"),
]


@pytest.mark.parametrize(
    ("code", "n"), [(code, n) for code, files in FAULTY.items() for n in range(len(files))]
)
def test_a_fault_gets_its_code_alone(code, n):
    assert set(codes(FAULTY[code][n])) == {code}


@pytest.mark.parametrize("code", ACCOMPANIED)
def test_faults_that_come_with_others(code):
    data, others = ACCOMPANIED[code]
    assert sorted(codes(data)) == sorted([code, *others])


@pytest.mark.parametrize("n", range(len(CONFORMING)))
def test_what_the_standard_allows_is_not_reported(n):
    assert findings(CONFORMING[n]) == []


def test_every_code_is_tripped_and_the_parser_has_no_others():
    assert FAULTY.keys() | ACCOMPANIED.keys() == CODES.keys()
    assert MESSAGES.keys() <= CODES.keys()


def test_the_manual_lists_every_code():
    manual = (ROOT / "docs" / "verify.md").read_text()
    rows = re.findall(r"^\| `([a-z-]+)` \| (error|checksum|warning) \| ([^ ,|]+)", manual, re.M)
    assert sorted(rows) == sorted((code, *row) for code, row in CODES.items())


@pytest.mark.parametrize(
    ("data", "ours", "theirs"),
    [
        (FAULTY["implied-decimal"][0], "warning", True),
        (FAULTY["tdim-mismatch"][0], "warning", True),
        (FAULTY["simple-false"][0], "error", False),
        (FAULTY["wcs-singular"][0], "error", False),
        (tiled(base=PACKED, ZTILELEN=0), "error", False),
        (tiled(), None, True),
        (ascii_table("E6.1", [b" 1.5-3"]), None, True),
        (table("PB", [span(0, 9)], heap=b"a"), None, True),
        (image(DATEFLAG=True), None, True),
        (image(DATE__OBS="+12345-06-07"), None, True),
        (image(DATE__END="unknown"), "error", True),
        (image(DATE__END=" "), "error", True),
    ],
    ids=range(12),
)
def test_the_differences_from_fitsverify_that_the_manual_explains(data, ours, theirs, tmp_path):
    assert [each.severity for each in findings(data)] == ([ours] if ours else [])
    assert bool(fitsverify(data, tmp_path)[0]) == theirs


def test_a_finding_names_its_card():
    data = primary() + extension(
        "IMAGE", "LONG    = 'a&'", "CONTINUE  'b'", "A       = 1e1", "A       = 1e1", "OBJECT  = 1"
    )
    assert [(f.code, f.hdu, f.card, f.keyword, f.section) for f in findings(data)] == [
        ("lowercase-exponent", 1, 8, "A", "4.2.4"),
        ("duplicate-keyword", 1, 8, "A", "4.1.2.3"),
        ("lowercase-exponent", 1, 9, "A", "4.2.4"),
        ("keyword-type", 1, 10, "OBJECT", "4.4.2.2"),
    ]


@pytest.mark.parametrize(
    "unit",
    [
        *("m**(2)", "m**+2", "m+2", "m2", "m^(+2)", "m-3", "/m3", "m(1.5)", "m^(3/2)"),
        *("Jy/beam", "km.s-1", "count / s", "mag/arcsec2", "log(Hz)", "sqrt(erg/(pixel.s.GHz))"),
        *("10**-17erg/s/cm2/Angstrom", "10+3m", "10(3)m", "10^3 kg m2 s-2", "dam", "Mpc", ""),
    ],
)
def test_units_of_the_standard(unit):
    assert unit_problem(unit) == ""


@pytest.mark.parametrize(
    "unit",
    ["m^3/2", "m1.5", "ZYeV", "kdeg", "counts", "m/", "(m", "log", "2m", "%", "(" * 5000],
    ids=lambda unit: unit[:9],
)
def test_other_units(unit):
    assert unit_problem(unit)
