"""The targets. Each turns a random generator into a Case: an input, and what to do with it."""

import json
import os
from contextlib import suppress
from pathlib import Path

import fitsstream as fs
from fitsstream.core.privacy import scrubbed
from fitsstream.data.display import cell_texts, json_cells
from fitsstream.interop import read_aips
from fitsstream.interop.cfitsio.names import translate
from fitsstream.interop.comparing.differences import Tolerance
from fitsstream.interop.comparing.streams import differences
from fitsstream.interop.jobs.naming import own_name
from fitsstream.live.indi_xml import FrameEnd, Scanner
from fitsstream.service.fetcher.landing import Landing
from fitsstream.service.sender.entries import parse_page
from fitsstream.tape import read_tape
from fitsstream.transports.net.urls import parse_address
from fitsstream.transports.net.webclient import http_date
from tests.fuzzing import bundles, families, packets, seeds, texts, words
from tests.fuzzing import mutations as mutate
from tests.fuzzing.cases import LIMITS, TIGHT, Case, apply, call, drain
from tests.support import ragged

OLD_DATE = "Sun, 06 Nov 1994 08:49:37 GMT"


def copy(data, seed):
    parser, serializer = fs.Parser(), fs.Serializer()
    events = [event for chunk in ragged(data, seed) for event in parser.feed(chunk)]
    out = b"".join(map(serializer.feed, events + parser.close()))
    assert out == data, "the copy differs"


def read_cards(data):
    for event in fs.parse(data):
        if isinstance(event, fs.HeaderEvent):
            str(event.header)
            for card in event.header.cards:
                for name in ("keyword", "value", "comment", "unit", "date"):
                    with suppress(fs.FitsError):
                        getattr(card, name)


def _show(batch, header):
    for n in range(min(len(batch.names), 12)):
        with suppress(fs.FitsError):
            column = batch.column(n)
            if len(batch) < 1000:
                cell_texts(column, str(header.get(f"TDISP{n + 1}")))
                json_cells(column)


def decode(data, whole):
    with fs.read(data, limits=LIMITS).hdus() as hdus:
        for hdu in hdus:
            pieces = [hdu.read()] if whole else hdu.batches()
            for _, piece in zip(range(4), pieces, strict=False):
                if isinstance(piece, fs.Batch):
                    _show(piece, hdu.header)


def open_name(data, brackets):
    """The file is in the working folder, which is a temporary one."""
    Path("given.fits").write_bytes(data)
    Path("filter.txt").write_text("X > 1 // a comment\n")
    drain(fs.read(data, limits=TIGHT) | translate("given.fits" + brackets).stage)


def open_region(data, events, stage):
    """The file is in the working folder, too."""
    Path("given.reg").write_bytes(data)
    apply(events, stage)


def play(data, options):
    drain(read_tape(data, limits=LIMITS, **options))


def convert(data, options):
    drain(read_aips(data, limits=LIMITS, **options))


def scan(data, seed):
    """The frames must not depend on how the stream is cut up."""

    def frames(chunks):
        scanner, found, pieces = Scanner("CCD & co"), [], []
        for said in (said for chunk in chunks for said in scanner.feed(chunk)):
            if isinstance(said, bytes):
                pieces.append(said)
            else:
                is_good = said == FrameEnd(None)
                found.append((bool(said[0]), b"".join(pieces) if is_good else None))
                pieces = []
        return found

    assert frames([data]) == frames(ragged(data, seed, 200)), "the frames differ"


HEADER_CALLS = [
    call("select", "EVENTS,SCI:2,type=image,1"),
    call("select", "1", promote=True),
    call("drop", "0,S*:1"),
    call("set", "GAIN=12", "A B=(1,2)", "NOTE='text'", comment="why"),
    call("unset", "C*1", hdu="0,1"),
    call("history", "text 1"),
    call("checksum"),
    call("keep", "NAXIS > 1 || EXTNAME == 'SCI' && GAIN * 2 < #CRPIX1", hdu="0,1"),
]
TABLE_CALLS = [
    call("where", "X > 1"),
    call("where", "Y > 0 || #row == 2"),
    call("rows", "2:4:2"),
    call("rows", "2:"),
    call("columns", "V,Z=X,#3"),
    call("columns", "-X"),
    call("compute", "Y=X * 2", "N=S"),
    call("compute", "N=V"),
    call("compute", "S=S + 'a'"),
    call("where", "V == b01"),
    call("where", "sum(V) > V[1]"),
    call("compute", "N=X", format="1I", unit="m"),
    call("compute", "N=S", format="8A"),
    call("compute", "N=X", format="I8"),
    call("concat"),
    call("segment", 2),
    call("bin", "X,Y"),
    call("bin", "X=0:8:2", weight="Y"),
    call("bin", "TIME=0:4:0.5,Y=0:4", weight="TIME"),
    call("bin", "X", step=2.0),
    call("to_bintable"),
]
TABLE_REDUCTIONS = [
    call("sort", "-X,Y"),
    call("sort", "S"),
    call("sort", "V,-OK"),
    call("histogram", "X"),
    call("histogram", "Y", step=0.5),
    call("histogram", "TIME=0:4:0.5"),
    call("histogram", "TIME", step=2.0),
    call("to_ascii"),
    call("to_ascii"),
]
IMAGE_REDUCTIONS = [
    call("stack"),
    call("stack", method="median"),
    call("stack", method="sum", clip=2.0),
    call("collapse", 1, method="max"),
    call("collapse", 2, method="median"),
    call("collapse", 2, clip=1.5),
    call("collapse", 3, method="sum"),
    call("split"),
]
IMAGE_CALLS = [
    call("cutout", "2:5,1:4:2"),
    call("cutout", "-*,4:1"),
    call("cutout", "1:12:5"),
    call("cutout", sky="10,20,0.02"),
    call("rebin", "2,2"),
    call("rebin", "2", mean=True),
    call("pixels", "X * 2"),
    call("astype", "int16", scale=0.5, zero=1.0, blank=-1),
    call("astype", "float32"),
    call("compress", tile="4,4", quantize=4.0),
    call("compress", codec="GZIP_2"),
]


def _any_file(rng):
    keywords = rng.choice([mutate.KEYWORDS, mutate.COLUMN_KEYWORDS, mutate.IMAGE_KEYWORDS])
    others = (mutate.raw, mutate.descriptor)
    return mutate.damaged(rng, rng.choice(seeds.files()), keywords, others)


def _table(rng):
    return mutate.damaged(rng, rng.choice(seeds.tables()), mutate.COLUMN_KEYWORDS)


def _tiles(rng):
    return mutate.damaged(rng, rng.choice(seeds.tiles()), mutate.TILE_KEYWORDS)


def _decoding(rng, data):
    return Case(decode, data, (rng.random() < 0.5,))


def framing(rng):
    return Case(copy, mutate.raw(rng, _any_file(rng)), (rng.randrange(100),))


def cards(rng):
    data = _any_file(rng)
    return rng.choice([Case(read_cards, data), Case(apply, data, (rng.choice(HEADER_CALLS),))])


def columns(rng):
    return _decoding(rng, _table(rng))


def ascii_numbers(rng):
    data = mutate.field(rng, seeds.tables()[2])
    return _decoding(rng, mutate.damaged(rng, data, mutate.COLUMN_KEYWORDS, [mutate.field]))


def heap(rng):
    data = mutate.descriptor(rng, seeds.tables()[1])
    data = mutate.card(rng, data, mutate.COLUMN_KEYWORDS) if rng.random() < 0.4 else data
    return rng.choice([_decoding(rng, data), Case(apply, data, (rng.choice(TABLE_CALLS),))])


def tiles(rng):
    data = _tiles(rng) if rng.random() < 0.6 else mutate.code(rng, rng.choice(seeds.tiles()))
    if rng.random() < 0.3:
        return Case(decode, data, (False,))
    chosen = [call("decompress")] * 4 + [call("cutout", "2:5,9:3:2"), call("where", "X > 1")]
    return Case(apply, data, (rng.choice(chosen),))


def expressions(rng):
    if rng.random() < 0.15:
        source = mutate.expression(rng, "n", mutate.PIXEL_ATOMS)
        return Case(apply, rng.choice(seeds.images()), (call("pixels", source),))
    kind = rng.choice("nnnbbt")
    source = mutate.expression(rng, kind)
    source = mutate.text(rng, source) if rng.random() < 0.15 else source
    calls = [call("compute", f"N={source}")] + [call("where", source)] * (kind == "b")
    return Case(apply, rng.choice(seeds.tables()[:2]), (rng.choice(calls),))


def shapes(rng):
    data = mutate.shaped(rng)
    has_rows = b"TFIELDS" in data or b"GROUPS" in data
    calls = TABLE_CALLS + TABLE_REDUCTIONS if has_rows else IMAGE_CALLS + IMAGE_REDUCTIONS
    chosen = rng.choice([*calls, *[call("verify", report_only=True), call("repair")] * 2])
    return _decoding(rng, data) if rng.random() < 0.25 else Case(apply, data, (chosen,))


def table_stages(rng):
    chosen = rng.choice([*TABLE_CALLS, call("gti", seeds.good_times())])
    data = _table(rng)
    if chosen[0] == "concat":
        data += rng.choice([data, _table(rng)])
    if chosen[0] == "gti" and rng.random() < 0.5:
        times = mutate.damaged(rng, seeds.good_times(), mutate.COLUMN_KEYWORDS)
        data, chosen = seeds.tables()[0], call("gti", times)
    return Case(apply, data, (chosen,))


def image_stages(rng):
    data = mutate.damaged(rng, rng.choice(seeds.images()), mutate.IMAGE_KEYWORDS)
    return rng.choice([_decoding(rng, data), *[Case(apply, data, (rng.choice(IMAGE_CALLS),))] * 5])


def table_reductions(rng):
    data = _table(rng) + rng.choice([b"", seeds.good_times()[2880:]])
    data = mutate.damaged(rng, data, mutate.COLUMN_KEYWORDS) if rng.random() < 0.1 else data
    return Case(apply, data, (rng.choice(TABLE_REDUCTIONS),))


def image_reductions(rng):
    sound, chosen = rng.choice(seeds.images()), rng.choice(IMAGE_REDUCTIONS)
    data = mutate.damaged(rng, sound, mutate.IMAGE_KEYWORDS)
    if chosen[0] == "stack":
        data = b"".join(rng.choices([data, data, sound], k=rng.randint(1, 3)))
    return Case(apply, data, (chosen,))


def grid_keywords(rng):
    chosen = rng.choice([*IMAGE_CALLS[:3], *IMAGE_CALLS[4:9], *IMAGE_REDUCTIONS])
    data = families.image(rng)
    if chosen[0] == "stack":
        data += rng.choice([data, families.image(rng)])
    return Case(apply, data, (chosen,))


def table_keywords(rng):
    timed = [call("gti"), call("concat"), call("segment", 2), call("histogram", "TIME", step=2.0)]
    chosen = rng.choice(rng.choice([timed, TABLE_CALLS, TABLE_REDUCTIONS]))
    data = families.table(rng)
    if chosen[0] == "concat":
        data += rng.choice([data, families.table(rng)])
    return Case(apply, data, (chosen,))


def compare(data, other, tolerance):
    a, b = (fs.read(each, limits=TIGHT) for each in (data, other))
    for _ in differences(a, b, tolerance, ignored=lambda keyword: False):
        pass


def diff(rng):
    sound, keywords = rng.choice(
        [
            (rng.choice(seeds.tables()), mutate.COLUMN_KEYWORDS),
            (rng.choice(seeds.files()), mutate.KEYWORDS),
            (rng.choice(seeds.images()), mutate.IMAGE_KEYWORDS),
        ]
    )
    data = mutate.shaped(rng) if rng.random() < 0.1 else mutate.damaged(rng, sound, keywords)
    other = rng.choice([sound, sound, data, mutate.real(rng, data), mutate.descriptor(rng, data)])
    return Case(compare, data, (other, Tolerance(*rng.choices([0, 0, 1e-6, 1e308], k=2))))


def chains(rng):
    return Case(words.read_chain, words.damaged(rng, words.CHAINS, words.IN_CHAINS))


def lists(rng):
    return Case(words.read_list, words.damaged(rng, words.LISTS, words.IN_LISTS))


def sky(rng):
    data = mutate.damaged(rng, seeds.images()[0], mutate.IMAGE_KEYWORDS + mutate.SKY_KEYWORDS)
    return Case(apply, data, (call("cutout", sky="10,20,0.02"),))


def verify(rng):
    data = rng.choice([_any_file, _any_file, _table, _tiles])(rng)
    return Case(apply, data, (rng.choice([call("verify", report_only=True), call("repair")]),))


def arguments(rng):
    def changed(value):
        if isinstance(value, str):
            return mutate.text(rng, value)
        if isinstance(value, bool) or rng.random() < 0.4:
            return value
        reals = [*map(float, mutate.WHOLE), 1e308, 1e-320, 1e-9, float("inf"), float("nan")]
        return rng.choice(mutate.WHOLE if isinstance(value, int) else reals)

    calls, given = rng.choice(
        [
            (HEADER_CALLS, seeds.files),
            (TABLE_CALLS + TABLE_REDUCTIONS, seeds.tables),
            (IMAGE_CALLS + IMAGE_REDUCTIONS, seeds.images),
        ]
    )
    name, values, options = rng.choice(calls)
    options = {key: changed(value) for key, value in options.items()}
    return Case(apply, rng.choice(given()), (call(name, *map(changed, values), **options),))


BRACKETS = [
    "[EVENTS,1,B][X > 1]",
    "+1[col X;Z==Y;N(1E)=X*2;#GAIN=3;-#GAIN]",
    "[1][bin X=0:8:2,Y=1;TIME]",
    "[bin (X,Y)=2]",
    "[0][1:4:2,-*]",
    "[1#]",
    "[1][col -V][#row < 3][gtifilter()]",
    "[1][col *;X(I)=X/2;#TUNIT#(&)='m';-T*+;#A(b)=#NAXIS1*2;C==EXTNAME]",
    "[1][col N=gtioverlap('',TIME,TIME+1)][!gtifilter('+2',X,'START','STOP')]",
    "[1][binr R(X*Y)=9:0:3,Y=::NAXIS1;/(X+1)]",
    "[1;V(X>1)][pixj1 X*2]",
    "[0][*:2,3:1][pixr X>1?X:#NULL]",
]


def extended_names(rng):
    brackets = mutate.text(rng, rng.choice(BRACKETS)) + rng.choice([""] * 9 + ["[@filter.txt]"])
    return Case(open_name, rng.choice([seeds.tables()[0], seeds.images()[0]]), (brackets,))


def write_name(data, brackets):
    fs.read(data, limits=LIMITS).run("made.fits" + brackets, overwrite=True)


def destinations(rng):
    given = ["[compress]", "[compress R 4,4; q 8]", "[compress GZIP_2 12,1,1;qz -0.5, s 2]"]
    tokens = [*mutate.TOKENS, "q0", "H", "P", "G", "s"]
    brackets = "[" + mutate.text(rng, rng.choice(given)[1:], tokens)
    return Case(write_name, rng.choice(seeds.images()), (brackets,))


def regions(rng):
    text, shapes, events = rng.choice(seeds.REGIONS), seeds.region_table(), seeds.sky_events()
    keywords = mutate.COLUMN_KEYWORDS + mutate.PIXEL_LIST_KEYWORDS
    data = mutate.text(rng, text, [*mutate.REGION_TOKENS, *mutate.TOKENS]).encode(errors="replace")
    if rng.random() < 0.3:
        data = mutate.damaged(rng, shapes, keywords)
    elif rng.random() < 0.3:
        events = mutate.damaged(rng, events, keywords)
    elif rng.random() < 0.1:
        data = mutate.raw(rng, data)
    stage = rng.choice([call("region", "given.reg"), call("where", "regfilter('given.reg')")])
    return Case(open_region, data, (events, stage))


def tape(rng):
    options = {"salvage": rng.random() < 0.5}
    if rng.random() < 0.2:
        options["files"] = mutate.text(rng, "2,4-5")
    return Case(play, mutate.reel(rng, rng.choice(seeds.reels())), (options,))


def aips(rng):
    data, options = rng.choice(seeds.aips_tables())
    order = "little" if options else "big"
    for _ in range(rng.randint(1, 3)):
        places = [(0, 24), (84, 50), (256, 16), (512, 16), (768, 16), (0, len(data))]
        data = mutate.word(rng, data, *rng.choice(places), (2, 2, 4), order)
    return Case(convert, mutate.raw(rng, data) if rng.random() < 0.15 else data, (options,))


def indi(rng):
    data = seeds.indi_talk()
    for _ in range(rng.randint(1, 3)):
        at, words = rng.randrange(len(data)), b'< > " = == &a; &#0; <! <!-- --> <? / 9 </oneBLOB>'
        data = data[:at] + rng.choice(words.split()) + data[at + rng.choice([0, 1, 4, 40]) :]
    return Case(scan, mutate.raw(rng, data) if rng.random() < 0.3 else data, (rng.randrange(100),))


def bundle(rng):
    return Case(bundles.unbundle, bundles.damaged(rng), (rng.randrange(100),))


def address(data):
    text = data.decode(errors="replace")
    scrubbed(text), own_name(text), http_date(text)
    parse_address(text)


def urls(rng):
    tokens = [*"@:/?#[]%&=, ", "://", "%00", "%2F", "..", "9" * 30, "\u2100", "[::1]"]
    text = rng.choice(["https://me:pw@h.test:8/get?file=a.fits&sig=1#retries=2", OLD_DATE])
    return Case(address, mutate.text(rng, text, tokens).encode(errors="replace"))


def text_tables(rng):
    return Case(texts.convert, texts.damaged(rng), (rng.choice(["csv", "tsv", None]),))


def read_whole(data):
    drain(fs.read(data, limits=LIMITS))


def _flipped(rng, data):
    for _ in range(rng.randint(0, 2)):
        at = rng.randrange(len(data))
        data = data[:at] + rng.randbytes(1) + data[at + 1 :]
    return mutate.raw(rng, data) if rng.random() < 0.2 else data


def packings(rng):
    return Case(read_whole, _flipped(rng, rng.choice(seeds.packed())))


def arrow_files(rng):
    return Case(read_whole, _flipped(rng, rng.choice(seeds.arrow_files())))


def avro(rng):
    return Case(packets.unwrap, packets.damaged(rng))


def land(data):
    for entry in parse_page(data).entries:
        with suppress(fs.FitsError):
            path = Landing("/top", entry).path
            assert os.path.normpath(path) == path and path.startswith("/top/"), "it leads out"
        entry.receipt(entry.name, entry.bytes, entry.stored_sha256).to_json()


def listing(rng):
    odd = [None, True, -1, 1e99, 1 << 70, "", [], {}, "..", "/top", "a/../..", "\0", "\ud800"]
    file = {"name": "a/b.fits", "bytes": 2880, "modified": "2031-04-05T00:00:00Z", "sha256": None}
    file["stored_sha256"] = "0" * 64
    page = {"version": 1, "files": [file], "next": "a/b.fits"}
    for _ in range(rng.randint(0, 2)):
        record = rng.choice([page, file, file])
        record[rng.choice(list(record))] = rng.choice(odd)
    data = json.dumps(page).encode()
    if rng.random() < 0.1:
        data = data.replace(b"2880", rng.choice([b"[" * 100_000, b"9" * 5000, b"NaN"]))
    return Case(land, mutate.raw(rng, data) if rng.random() < 0.3 else data)


_ALL = [framing, cards, columns, ascii_numbers, heap, tiles, expressions, table_stages]
_ALL += [shapes, image_stages, sky, verify, arguments, extended_names, regions, tape, aips]
_ALL += [table_reductions, image_reductions, grid_keywords, table_keywords, diff, chains, lists]
_ALL += [indi, urls, avro, listing, bundle, text_tables, packings, arrow_files, destinations]
TARGETS = {target.__name__: target for target in _ALL}
