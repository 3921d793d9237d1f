"""Damage that keeps enough structure to get past the first check.

Flipped bytes rarely do, so most of this changes card values, descriptors and length words.
"""

import math
import re

from fitsstream.core.tform import ascii_form, binary_form
from tests.support import extension, primary, tapes


def _words(text):
    return text.split()


WHOLE = [0, 0, 1, 1, 2, 3, 4, 7, 8, 16, 32, 64, -1, -32, -64, 999, 1000, 32768, 10**6, 2**28]
WHOLE += [2**31 - 1, 2**31, -(2**31), 2**32, 2**40, 2**62, 2**63 - 1, 2**63, -(2**63), 2**64]
WHOLE += [10**60]
REAL = _words("0.0 -0.0 0.5 2.0 -1.5 1E308 -1E308 1E999 1E-320 1D30 1E-9")
ODD = ["", "1 2", *_words("T F (1,2) (1E999,0) '' ' NaN 'a&' '\xe9' '\0' '\xb2'")]
FIELDS = ["9" * 22, "1 2", *_words("1E999 - +. 1D+5 1.5-300 NaN inf 1_0 E5 \0 .")]
WORDS = _words(
    "IMAGE TABLE BINTABLE A3DTABLE IUEIMAGE X Y V S DATA 1 RICE_1 GZIP_1 GZIP_2 PLIO_1 "
    "HCOMPRESS_1 NOCOMPRESS BLOCKSIZE BYTEPIX SCALE SMOOTH NO_DITHER SUBTRACTIVE_DITHER_1 ZSCALE "
    "ZZERO ZBLANK BLANK COMPRESSED_DATA UNCOMPRESSED_DATA GZIP_COMPRESSED_DATA RA---SIN "
    "DEC--TAN-SIP GLON-CAR 2020-13-45 31/02/99 0000-00-00T25:61:61 m**(1/0) 10**999m"
)
KEYWORDS = _words(
    "BITPIX NAXIS NAXIS# PCOUNT GCOUNT GROUPS THEAP TFIELDS BSCALE BZERO BLANK EXTNAME EXTVER "
    "INHERIT DATAMIN DATAMAX CHECKSUM DATASUM DATE-OBS CONTINUE END BUNIT GAIN XTENSION"
)
COLUMN_KEYWORDS = _words(
    "TFORM# TFORM# TDISP# TDISP# TDIM# TDIM# TSCAL# TZERO# TNULL# TBCOL# TTYPE# TUNIT# TLMIN# "
    "TLMAX# TDMIN# TDBIN# TCRPX# TCDLT# TCRVL# TCTYP# PSCAL# PZERO# PTYPE# TIMEZERO NAXIS1 NAXIS2"
)
IMAGE_KEYWORDS = _words(
    "CRPIX# CRVAL# CDELT# CTYPE# CUNIT# CROTA# CD#_# PC#_# PV#_# LTV# LTM#_# WCSAXES A_ORDER "
    "A_#_# A_999_# B_#_999 CNPIX# LONPOLE BSCALE BZERO BLANK NAXIS#"
)
TILE_KEYWORDS = _words(
    "ZIMAGE ZTABLE ZBITPIX ZNAXIS ZNAXIS# ZTILE# ZCMPTYPE ZNAME# ZVAL# ZQUANTIZ ZDITHER0 ZSCALE "
    "ZZERO ZBLANK ZTILELEN ZFORM# ZCTYP# ZPCOUNT ZGCOUNT ZTHEAP ZTENSION ZSIMPLE ZHECKSUM "
    "ZDATASUM TFORM# TTYPE# TSCAL# TZERO# TDIM# TNULL#"
)
SKY_KEYWORDS = _words(
    "CNPIX# PPO# AMDX# AMDY# XPIXELSZ PLTRAH PLTDECSN PLTDECD PLATEID WAT#_001 CQDIS# DQ# DVERR "
    "PS#_# PROJP# RADESYS EQUINOX MJD-OBS DATE-OBS OBSGEO-X B_ORDER AP_ORDER CPDIS# D2IMEXT"
)
PIXEL_LIST_KEYWORDS = _words(
    "TCTYP# TCUNI# TCRVL# TCRPX# TCDLT# TCROT# TPC#_# TCD#_# TPV#_# LONP# LATP# RADE# EQUI# "
    "RADESYS RADECSYS EQUINOX EPOCH"
)
REGION_TOKENS = _words(
    "( ) , ; : # + - * ! & | ' \" { } d r p h e . 0 360 -90 fk4 fk5 galactic ecliptic wcs image "
    "global field point line polygon rectangle circle ellipse box diamond annulus pie panda epanda"
)


def number(rng):
    return str(rng.choice(WHOLE)) if rng.random() < 0.7 else rng.choice(REAL)


def _count(rng):
    return abs(rng.choice(WHOLE)) if rng.random() < 0.3 else rng.randint(0, 8)


def form(rng):
    code, count = rng.choice("LXBIJKAEDCM"), _count(rng)
    binary = [
        code,
        f"{count}{code}",
        f"0{code}",
        f"{rng.choice(['', 0, 2])}P{code}",
        f"Q{code}({count})",
    ]
    return rng.choice([*binary, f"{rng.choice('AIFED')}{count}", f"{code}{count}.{_count(rng)}"])


def _value(rng, keyword):
    if rng.random() < 0.15:
        return rng.choice([*ODD, number(rng), f"'{rng.choice(WORDS)}'"])
    if "FORM" in keyword:
        return f"'{form(rng)}'"
    if "DISP" in keyword:
        code = rng.choice(["EN", "ES", *"ALIBOZFEGD"])
        return f"'{code}{_count(rng)}{rng.choice(['', f'.{_count(rng)}', '.2E3'])}'"
    if "TDIM" in keyword:
        return f"'({','.join(str(_count(rng)) for _ in range(rng.randint(1, 3)))})'"
    if re.search("TYP|NAME|UNI|QUANT|TENSION|DATE", keyword):
        return f"'{rng.choice(WORDS)}'"
    return number(rng)


def continued(keyword, opening, count):
    """A string of more digits than a float holds, or than int() will read."""
    lines = [f"{keyword:8}= '{opening}&'", *[f"CONTINUE  '{'9' * 65}&'"] * count, "CONTINUE  '9'"]
    return "".join(line.ljust(80) for line in lines).encode("latin-1")


def _headers(data):
    """Where each header starts, and where its END card does."""
    for start in range(0, len(data), 2880):
        if data.startswith((b"SIMPLE", b"XTENSION"), start):
            ends = (at for at in range(start, len(data), 80) if data.startswith(b"END  ", at))
            if end := next(ends, None):
                yield start, end


def card(rng, data, keywords=KEYWORDS, digits="11122235"):
    """Change, add, repeat or remove one card, most often in the last header."""
    if not (headers := list(_headers(data))):
        return data
    start, end = headers[-1] if rng.random() < 0.8 else rng.choice(headers)
    cards = [data[at : at + 80] for at in range(start, end, 80)]
    at, choice = rng.randrange(len(cards)), rng.random()
    if choice < 0.07:
        del cards[at]
    elif choice < 0.1:
        cards.insert(rng.randint(1, len(cards)), cards[at])
    else:
        keyword = cards[at][:8].decode("latin-1")
        if choice > 0.4:
            keyword = re.sub("#", lambda _: rng.choice(digits), rng.choice(keywords))
        value = _value(rng, keyword)
        text = f"{keyword:8}= {value if value[:1] == chr(39) else value.rjust(20):70}"
        new = text.encode("latin-1")[:80]
        if rng.random() < 0.04:
            new = continued(
                keyword, rng.choice(["", "", "I", "F8.", "(", "P"]), rng.choice([6, 70])
            )
        at = next((n for n, old in enumerate(cards) if old[:8] == new[:8]), len(cards))
        cards[at : at + 1] = [new]
    header = b"".join(cards) + b"END"
    return data[:start] + header + b" " * (-len(header) % 2880) + data[end + 2880 - end % 2880 :]


def _put(data, at, new):
    return (data[:at] + new + data[at + len(new) :])[: len(data)]


def word(rng, data, start=0, span=None, sizes=(4, 4, 8), order="big"):
    """Put an awkward integer at an aligned place."""
    size = rng.choice(sizes)
    at = start + rng.randrange(0, span or len(data) or 1, min(sizes))
    value = rng.choice([*WHOLE, 0x7FF00000, 0x7F800001, 32767, rng.randint(0, 300)])
    return _put(data, at, (value % 256**size).to_bytes(size, order))


def _data_start(data):
    return max((end + 2880 - end % 2880 for _, end in _headers(data)), default=0)


def descriptor(rng, data):
    return word(rng, data, _data_start(data), rng.choice([32, 200, 600]))


def code(rng, data):
    """Change bytes among the compressed tiles, which C libraries decode."""
    start = _data_start(data)
    for _ in range(rng.randint(1, 4)):
        at = start + rng.randrange(len(data[start:].rstrip(b"\0")) or 1)
        data = _put(data, at, rng.choice([b"\0" * 9, b"\xff", b"\x7f", rng.randbytes(1)]))
    return data


def real(rng, data):
    """Put an extreme floating-point value, or a signalling NaN, among the data."""
    bits = rng.choice(["7fefffffffffffff", "ffefffffffffffff", "7f7fffff", "ff7fffff", "7f800001"])
    return _put(
        data,
        _data_start(data) + rng.randrange(0, 200, 4),
        bytes.fromhex(bits) * rng.choice([1, 20]),
    )


def shaped(rng):
    """An HDU whose size agrees with its header, however odd its shape: no rows, or no width."""
    rows = rng.choice([0, 0, 0, 1, 1, 3, 3, 10**8, 2**40, 2**63 - 1, 10**30])
    kind = rng.choice(["BINTABLE", "BINTABLE", "TABLE", "TABLE", "IMAGE", "GROUPS"])
    if kind in ("IMAGE", "GROUPS"):
        axes = [_count(rng) for _ in range(rng.randint(0, 3))] + [1] * rng.choice([0, 0, 0, 40, 70])
        bitpix, size = rng.choice([8, 16, 64, -32, -64]), 8 * math.prod(axes)
        if kind == "IMAGE":
            return primary(axes=axes, bitpix=bitpix, data=_filling(rng, size))
        cards = {"GROUPS": True, "PCOUNT": (count := _count(rng)), "GCOUNT": rows, "PTYPE1": "X"}
        data = _filling(rng, (size + 8 * count) * rows)
        return primary(axes=[0, *axes], bitpix=bitpix, data=data, **cards)
    cards, width = {"TFIELDS": rng.randint(0, 3)}, 0
    for n, name in enumerate(rng.choice(["XYV", "SXY", "VXS"])[: cards["TFIELDS"]], 1):
        while not (parsed := (ascii_form if kind == "TABLE" else binary_form)(tform := form(rng))):
            pass
        cards |= {f"TTYPE{n}": name, f"TFORM{n}": tform}
        cards |= {f"TBCOL{n}": width + 1} if kind == "TABLE" else {}
        width += parsed.width
    cards["PCOUNT"] = rng.choice([0, 0, 40]) if kind == "BINTABLE" else 0
    data = _filling(rng, width * rows + cards["PCOUNT"])
    return primary() + extension(kind, axes=(width, rows), data=data, **cards)


def _filling(rng, size):
    size = min(size, 20_000)
    return rng.choice([bytes(size), b"1" * size, rng.randbytes(size)])


def field(rng, data):
    text = rng.choice(FIELDS).rjust(rng.choice([0, 6, 10, 22]))
    return _put(data, _data_start(data) + rng.randrange(330), text.encode())


def raw(rng, data):
    """Cut, repeat, drop or overwrite bytes."""
    at = rng.randint(0, len(data))
    at -= at % rng.choice([1, 80, 2880])
    size = rng.choice([1, 80, 2880])
    near = at - at % 2880 + rng.randrange(800)
    return rng.choice(
        [
            data[:at],
            data[:at] + data[at + size :],
            data[: at + size] + data[at:],
            _put(data, at, rng.randbytes(size)),
            _put(data, near, rng.randbytes(1)),
            _put(data, near, rng.choice(b"'/=&( \0\n").to_bytes()),
        ]
    )


def damaged(rng, data, keywords=KEYWORDS, others=(descriptor, real)):
    digits = rng.choice(["1", "2", "5", "12", "123456789"])  # faults meet in one column or axis
    for _ in range(rng.choice([1, 1, 2, 2, 3, 5])):
        if rng.random() < 0.75:
            data = card(rng, data, keywords if rng.random() < 0.8 else KEYWORDS, digits)
        else:
            data = rng.choice(others)(rng, data)
    return data


def reel(rng, frames):
    """A tape image with damage to its frames, its labels, its files or its length words."""
    frames = list(frames)
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(frames))
        frame = frames[at]
        if len(frame) == 80 and rng.random() < 0.7:
            text = rng.choice(
                ["999999", "-1", "      ", "\xb2\xb2\xb2\xb2", "../", "\0", "EOV1", "0000"]
            )
            place = rng.choice([0, 4, 5, 10, 27, 31, 41, 54, rng.randrange(80)])
            frames[at] = _put(frame, place, text.encode(rng.choice(["latin-1", "cp037"])))
        else:
            changes = [[], [frame, frame], [tapes.MARK, frame], [rng.choice(frames)]]
            frames[at : at + 1] = rng.choice(
                [*changes, [raw(rng, frame)], *[[card(rng, frame)]] * 3]
            )
    build = rng.choice([tapes.simh, tapes.aws])
    if build is tapes.simh and rng.random() < 0.4:
        at = rng.randrange(len(frames))
        frames[at] = tapes.Bad(rng.choice([b"", frames[at]]))
    image = build(frames)
    if rng.random() < 0.4:
        edge = len(build(frames[: rng.randrange(len(frames))]))
        image = word(rng, image, max(edge - 4, 0), 10, (2, 4), "little")
    return raw(rng, image) if rng.random() < 0.1 else image


TOKENS = [*"()[],:;=*?-+#$'\".!~ \n\0\xe9\xb2\u0663", "", "1e999", "nan", "inf"]
TOKENS += ["9" * 5000, "(" * 300]


def text(rng, given, others=TOKENS):
    """Replace a few tokens. No @, / or :// comes in, so a name cannot become a path or a URL."""
    tokens = re.findall(r"(?s)\d+|\w+|.", given) or [""]
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3])):
        at = rng.randrange(len(tokens))
        if tokens[at].isdecimal() and rng.random() < 0.8:
            tokens[at] = rng.choice([number(rng)] * 9 + ["9" * 400, "9" * 5000])
        else:
            tokens[at] = rng.choice([rng.choice(others), rng.choice(tokens), tokens[at] * 2])
    return "".join(tokens)


ATOMS = {
    "n": "X X Y TIME V V K GAIN #row #null #pi 0x1f 0xffffffffffffffff 0xffffffffffffffffff V[1]",
    "b": "OK OK true F BITS (BITS==b01xx)",
    "t": "S S 'ab' '' #snull #EXTNAME",
}
PIXEL_ATOMS = {"n": "X X X #BITPIX #null", "b": "true", "t": "'a'"}
# What gives a number, a logical or text, and from which of those.
RULES = {
    "n": "N+N N-N N*N N/N N%N N**N N&N N|N N^^N N<<N N>>N -N ~N (int)N (int)B (float)N abs(N) "
    "sqrt(N) exp(N) log(N) round(N) arccos(N) min(N) max(N) sum(N) sum(B) average(N) median(N) "
    "stddev(N) nvalid(N) nelem(N) nelem(T) min(N,N) max(N,N) defnull(N,N) setnull(N,N) "
    "strstr(T,T) angsep(N,N,N,N) B?N:N V[N] V[N,N] N[N]",
    "b": "N==N N<N N>=N N~N T==T T<T B!=B B&&B B||B B^^B !B isnull(N) isnull(T) isnull(B) N=N:N "
    "near(N,N,N) circle(N,N,N,N,N) box(N,N,N,N,N,N,N) defnull(B,B) setnull(B,B) B?B:B B[N]",
    "t": "T+T B?T:T defnull(T,T) setnull(T,T) T[N]",
}


def expression(rng, kind, atoms=ATOMS, depth=3):
    """An expression whose types mostly agree, since the others are refused before they run."""
    kind = kind if rng.random() < 0.97 else rng.choice("nbt")
    if not depth:
        literal = kind == "n" and rng.random() < 0.3
        return number(rng) if literal else rng.choice(atoms[kind].split())

    def part(match):
        return expression(rng, match[0].lower(), atoms, rng.randrange(depth))

    return f"({re.sub('[NBT]', part, rng.choice(RULES[kind].split()))})"
