import gzip
import json
import subprocess
import sys

import fitsstream as fs
from fitsstream.stages import checksum
from tests.support import assert_valid, cli, peak_memory, piped, sample_file
from tests.support.verification import image, span, table

GOOD = piped(sample_file(), checksum())
BAD = table("L", [b"T", b"\x1b"], "KEY     = 1e5", EPOCH=1950)


def test_a_good_file_from_a_pipe():
    done = cli("verify", "-", stdin=gzip.compress(GOOD))
    assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout == b"standard input: ok (4 HDUs, 4 with checksums)\n"


def test_the_verdict_on_a_tape_blames_none_of_its_files(tmp_path):
    fs.read(BAD, GOOD).run(tmp_path / "two.tap")
    *findings, verdict = cli("verify", "-q", "two.tap", cwd=tmp_path).stdout.decode().splitlines()
    assert [each.split(",")[0] for each in findings] == ["file0001"] * 2
    assert verdict == "two.tap: FAILED, 2 errors, 1 warning (2 files, 6 HDUs, 4 with checksums)"


def test_findings_as_text():
    done = cli("verify", "-q", "-", stdin=BAD[:-1])
    assert (done.returncode, done.stderr) == (1, b"")
    assert done.stdout.decode().replace("standard input", "-").splitlines() == [
        "-, HDU 1, card 12: error: exponent letter in lower case: KEY (section 4.2.4)"
        " [lowercase-exponent]",
        r"-, HDU 1, row 2: error: V holds '\x1b', expected T, F or a zero byte (section 7.3.3.1)"
        " [bad-logical]",
        "-, HDU 1: error: the data is complete, but the last 1 bytes of fill are missing"
        " (section 3.1) [missing-fill]",
        "-: FAILED, 3 errors, 1 warning (2 HDUs, 0 with checksums)",
    ]


def test_json_and_going_on_past_what_cannot_be_read(tmp_path):
    for name, data in {"cut": GOOD[:2900], "page": b"<html>", "old": image(EPOCH=1950)}.items():
        (tmp_path / name).write_bytes(data)
    done = cli("verify", "--json", "cut", "absent", "page", "old", cwd=tmp_path)
    assert done.returncode == 3 and b"absent: cannot open" in done.stderr
    cut, page, old = map(json.loads, done.stdout.splitlines())
    assert (cut["file"], cut["code"], page["code"]) == ("cut", "truncated", "unreadable")
    assert old == {
        "file": "old",
        "code": "deprecated",
        "severity": "warning",
        "section": "8.3",
        "message": "EPOCH is deprecated in favour of EQUINOX",
        "hdu": 0,
        "card": 7,
        "keyword": "EPOCH",
        "column": None,
        "row": None,
        "count": 1,
    }


def test_a_warning_fails_only_when_strict():
    assert cli("verify", "-", stdin=image(EPOCH=1950)).returncode == 0
    done = cli("verify", "--strict", "-", stdin=image("KEY     =1", EPOCH=1950))
    assert done.returncode == 1 and b"FAILED, 2 warnings" in done.stdout


def test_bytes_that_resync_passes_over_fail_the_file():
    done = cli("verify", "--resync", "-", stdin=b"x" * 2880 + GOOD)
    assert done.returncode == 1 and b"lost 2880 bytes" in done.stdout


def test_checksums_only_needs_no_event_loop_and_no_rules():
    command = [sys.executable, "-X", "importtime", "-m", "fitsstream", "verify", "--checksums-only"]
    stale = piped(BAD, checksum()).replace(b"T\x1b", b"F\x1b")
    done = subprocess.run([*command, "-"], input=stale, capture_output=True, timeout=60)
    assert done.returncode == 1 and b"FAILED, 2 wrong checksums (" in done.stdout
    assert b"fitsstream.verify.verifier" in done.stderr
    assert not any(name in done.stderr for name in (b"anyio", b"asyncio", b"verify.headers"))


def test_the_stages_between_pipes(tmp_path):
    data = image("KEY     = words", CHECKSUM="0" * 16)[:-5]
    refused = cli("pipe", "-", "-", "verify", stdin=data)
    assert refused.returncode == 1 and b"fails verification" in refused.stderr
    done = cli("pipe", "-", "-", "repair", "verify", stdin=data)
    assert done.returncode == 0 and done.stderr.count(b"[repaired]") == 3
    assert_valid(done.stdout, tmp_path)


def test_memory_does_not_grow_with_the_table_or_its_faults(tmp_path):
    rows = 7_000_000
    head = table("PA", [span(0, 0)], NAXIS2=rows, PCOUNT=8 * rows, CHECKSUM="x")[:5760]
    (tmp_path / "head").write_bytes(head)
    source = f"(cat {tmp_path}/head; yes | head -c {16 * rows} || true)"
    stages = "fitsstream pipe -q - - repair verify --report-only"
    assert peak_memory(f"{source} | {stages} | (fitsstream verify - || test $? = 1)") < 96
