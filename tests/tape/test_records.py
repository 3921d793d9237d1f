"""Records in the blocks of labelled files: padding, counts and prefixes."""

import json
import struct
import subprocess

import pytest

import fitsstream as fs
from fitsstream.tape import TapeSink, read_tape
from tests.support import assert_valid, cli, extension, headers_of, noise, primary, tool
from tests.support.tapes import (
    Bad,
    aws,
    blocks,
    files_of,
    label,
    picture,
    section,
    simh,
    unlabelled,
    volume,
    whole,
)

FILE = picture(13, 1)
CARETS = primary(axes=(2880, 12), data=b"^" * 2880 * 12)


def grouped(records, size, prefix=b""):
    result = [prefix]
    for record in records:
        if len(result[-1]) + len(record) > size:
            result.append(prefix)
        result[-1] += record
    return result


def blocked(data, form, record, size, pad=b"^", prefix=b""):
    records = blocks(data, record) if isinstance(data, bytes) else data
    head = {
        "D": lambda n: b"%04d" % (n + 4),
        "S": lambda n: b"0%04d" % (n + 5),
        "V": lambda n: struct.pack(">HH", n + 4, 0),
    }.get(form, lambda n: b"")
    records = [head(len(each)) + each for each in records]
    if form == "V":
        return [head(len(each)) + each for each in grouped(records, size - 4)]
    return [each.ljust(size, pad) if pad else each for each in grouped(records, size, prefix)]


def frames(data, form, record, size, offset=0, code="ascii", sequence=1):
    made = section("A", data, sequence, encoding=code)
    made[1] = label(f"HDR2{form}{size:05}{record:05}{'':35}{offset:02}", code)
    return made


def reel(*arguments, **options):
    return simh(volume("V", frames(*arguments, **options)))


LAYOUTS = [
    ("F", 2880, 28800, b"^"),
    ("F", 2880, 3072, b"^"),
    ("F", 2880, 8192, b"^"),
    ("F", 2880, 8192, b""),
    ("F", 80, 2048, b"^"),
    ("F", 1, 2048, b"^"),
    ("F", 512, 8192, b"^"),
    ("U", 2880, 28800, b"^"),
    ("D", 2880, 8652, b""),
    ("D", 512, 2048, b"^"),
    ("D", 80, 1024, b"\0"),
    ("S", 2043, 2048, b"^"),
    ("V", 2880, 32760, b""),
    ("V", 1000, 1008, b""),
]


@pytest.mark.parametrize("data", [FILE, CARETS, primary()], ids=["noise", "carets", "one record"])
@pytest.mark.parametrize(("form", "record", "size", "pad"), LAYOUTS)
def test_a_file_is_its_records(form, record, size, pad, data):
    image = reel(blocked(data, form, record, size, pad), form, record, size)
    assert whole(image) == whole([image]) == [data]


@pytest.mark.parametrize("form", "FDS")
def test_a_buffer_offset_is_left_out(form):
    data = blocked(FILE, form, 2880, 8192, prefix=b"8192xy")
    assert whole(reel(data, form, 2880, 8192, offset=6)) == [FILE]


def test_zeros_may_pad_fixed_records():
    assert whole(reel(blocked(FILE, "F", 2880, 3072, b"\0"), "F", 2880, 3072)) == [FILE]


def test_hercules_reads_the_same_from_variable_records(tmp_path):
    made = frames(blocked(FILE, "V", 1000, 8000), "V", 1004, 8000, code="cp037")
    made[1] = label(f"HDR2V0800001004{'':23}B", "cp037")
    (path := tmp_path / "v.aws").write_bytes(aws(volume("V", made, encoding="cp037")))
    command = [tool("hetget"), "-u", path, tmp_path / "got", "1"]
    subprocess.run(command, check=True, capture_output=True)
    assert whole(path) == [(tmp_path / "got").read_bytes()] == [FILE]


@pytest.mark.parametrize("form", "FD")
def test_hdr2_may_be_absent_and_labels_padded(form):
    made = frames(blocked(FILE, form, 2880, 8192), form, 2880, 8192)
    made[0] = made[0].ljust(8192, b"^")
    del made[1]
    assert files_of(read_tape(simh(volume("V", made)))) == ([("A", FILE)], [], None)


@pytest.mark.parametrize("form", "FDVX")
@pytest.mark.parametrize("size", [1024, 4096, 28800])
def test_plain_blocks_overrule_their_label(form, size):
    assert whole(reel(blocks(FILE, size), form, 2880, size, offset=4)) == [FILE]


def test_an_unknown_format_is_named():
    image = reel([b"??" + each for each in blocks(FILE)], "X", 2880, 28802)
    files, (warning,), error = files_of(read_tape(image))
    assert (files, type(error)) == ([], fs.FormatError)
    assert "HDR2 gives format 'X'" in warning.message


@pytest.mark.parametrize("form", "FD")
def test_any_block_may_be_partly_full(form):
    parts = FILE[:2880], FILE[2880:11520], FILE[11520:]
    data = [block for part in parts for block in blocked(part, form, 2880, 14500)]
    assert whole(reel(data, form, 2880, 14500)) == [FILE]


def test_padding_that_cannot_be_told_from_pixels_is_damage():
    data = primary(axes=(2880, 5), data=b"^" * 2880 + noise(4 * 2880))
    cut = [*blocks(data[:5760]), data[5760:8640].ljust(5760, b"^"), *blocks(data[8640:], 5760)]
    files, (warning,), _ = files_of(read_tape(reel(cut, "F", 2880, 5760)))
    assert (files, warning.code) == ([], "damaged-file")
    assert "padding or data" in warning.message


def test_padding_does_not_stand_in_for_missing_data():
    image = reel(blocked(FILE[:-2880], "F", 2880, 28800), "F", 2880, 28800)
    files, (warning,), _ = files_of(read_tape(image))
    assert (files, warning.code) == ([], "damaged-file")


@pytest.mark.parametrize("options", [{}, {"block_size": 4096}, {"blocking_factor": 1}])
def test_our_own_tapes_keep_every_caret(options):
    data = CARETS + b"^" * 2880
    fs.read(data).run(TapeSink(image := bytearray(), label="V", **options))
    assert whole(bytes(image), codes=["special-records"]) == [data]
    assert whole(simh(unlabelled(data)), codes=["special-records"]) == [data]


@pytest.mark.parametrize("form", "FDV")
@pytest.mark.parametrize("spoil", [Bad, lambda block: block[:1000]], ids=["bad", "short"])
def test_salvage_puts_zeros_in_the_place_of_the_records(form, spoil):
    data = blocked(FILE, form, 2880, 8192)
    data[2] = spoil(data[2])
    kept = 0 if spoil is Bad else 1000 - {"F": 0, "D": 4, "V": 8}[form]
    image = reel(data, form, 2880, 8192)
    ((_, saved),), warnings, error = files_of(read_tape(image, salvage=True))
    codes = ["bad-block" if spoil is Bad else "short-block", "salvaged"]
    assert ([each.code for each in warnings], type(error)) == (codes, fs.FormatError)
    start, stop = 4 * 2880 + kept, 6 * 2880
    assert saved[2880:] == FILE[2880:start] + bytes(stop - start) + FILE[stop:]


def test_a_loss_among_uneven_records_is_not_guessed():
    last = extension("IMAGE", axes=(10,), data=noise(10), EXTNAME="LAST")
    data = primary() + extension("IMAGE", axes=(20000,), data=noise(20000)) + last
    records = [data[:2880], data[2880:7000], data[7000:12000], *blocks(data[12000:], 2880)]
    cut = blocked(records, "D", 0, 5100)
    assert whole(reel(cut, "D", 5004, 5100)) == [data]
    cut[2] = b"12x4" + cut[2][4:]
    files, warnings, _ = files_of(read_tape(reel(cut, "D", 5004, 5100), salvage=True))
    assert [each.code for each in warnings] == ["bad-block", "salvaged"]
    assert "lost with tape block 3" in headers_of(files[0][1])[0]["HISTORY"][0]
    assert all(each["NAXIS"] == 0 or each["NAXIS1"] == 10 for each in headers_of(files[0][1]))


def test_a_listing_counts_the_records():
    text = blocked([b"a line of text"] * 400, "D", 0, 2048)
    files = frames(blocked(FILE, "F", 2880, 8192), "F", 2880, 8192), frames(text, "D", 18, 2048)
    done = cli("tape", "list", "--json", "-", stdin=simh(volume("V", *files)))
    keys = "bytes", "block_size", "factor", "kind", "damage"
    assert [[json.loads(line)[key] for key in keys] for line in done.stdout.splitlines()] == [
        [len(FILE), 8192, 2, "fits", []],
        [14 * 400, 2048, None, "other", []],
    ]


@pytest.mark.parametrize(
    ("name", "numbers", "gaps"),
    [
        ("SET001", (1, 2, 3), []),
        ("SET001", (1, 2, 4, 5), ["4, not 3: files may be missing"]),
        ("SET001", (1, 3, 2), ["3, not 2: files may be missing", "2, not 4: the files are out"]),
        ("SET001", (3, 4), ["3, not 1"]),
        ("SET002", (3, 4), []),
        ("SET002", (9999, 0, 1, 2), []),
        ("SET001", (1, 1, 1), []),
    ],
)
def test_sequence_numbers(name, numbers, gaps):
    image = simh(volume(name, *(section("A", primary(), n) for n in numbers)))
    files, warnings, error = files_of(read_tape(image))
    assert (len(files), error) == (len(numbers), None)
    assert [each.code for each in warnings] == ["sequence-gap"] * len(gaps)
    assert all(gap in each.message for gap, each in zip(gaps, warnings, strict=True))


@pytest.mark.parametrize("line", ["tape list x.tap", "tape extract x.tap out", "pipe x.tap out/"])
def test_each_command_warns_of_a_gap_once(line, tmp_path):
    (tmp_path / "x.tap").write_bytes(simh(volume("V", section("A", FILE), section("B", FILE, 3))))
    done = cli(*line.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr.count(b"sequence-gap")) == (0, 1)


@pytest.fixture
def damaged(tmp_path):
    data = blocked(FILE, "F", 2880, 8192)
    data[2] = Bad(data[2])
    (tmp_path / "x.tap").write_bytes(reel(data, "F", 2880, 8192))
    return tmp_path / "x.tap"


@pytest.mark.parametrize("names", ["x.tap out.fits", "x.tap -", "- out.fits", "*.tap out/"])
def test_pipe_salvages_as_extract_does(names, damaged, tmp_path):
    cli("tape", "extract", "--salvage", damaged, tmp_path / "ours")
    done = cli("pipe", "-q", "--salvage", *names.split(), stdin=damaged.read_bytes(), cwd=tmp_path)
    assert (done.returncode, b"bad-block" in done.stderr) == (1, True)
    files = [each.read_bytes() for each in tmp_path.glob("out*") if each.is_file()]
    files += [each.read_bytes() for each in tmp_path.glob("out/*")]
    assert (files or [done.stdout]) == [(tmp_path / "ours" / "A.fits").read_bytes()]


@pytest.mark.parametrize("options", [[], ["--salvage"], ["--salvage", "--strict"]], ids=str)
def test_only_salvage_keeps_a_single_file(options, damaged, tmp_path):
    out = tmp_path / "out.fits"
    assert cli("pipe", *options, damaged, out, "checksum").returncode == 1
    assert out.exists() == (options == ["--salvage"])
    if out.exists():
        assert_valid(out.read_bytes(), tmp_path)


@pytest.mark.parametrize(("source", "advice"), [("a.fits", "--resync"), ("x.tap[0]", "brackets")])
def test_pipe_salvages_only_tapes(source, advice, damaged, tmp_path):
    (tmp_path / "a.fits").write_bytes(FILE)
    done = cli("pipe", "--salvage", source, "out.fits", cwd=tmp_path)
    assert (done.returncode, advice in done.stderr.decode()) == (2, True)
