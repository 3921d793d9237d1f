"""What the tests share: the corpus, outside tools, small files built by hand, and runners."""

import atexit
import bz2
import csv
import functools
import gzip
import io
import os
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fitsstream as fs
from tests.support import warm

ROOT = Path(__file__).parents[2]
CORPUS = Path(os.environ.get("FITSSTREAM_CORPUS", ROOT.parent / "shared" / "corpus"))
COMMAND = [sys.executable, "-m", "fitsstream"]
ALWAYS_FRESH = sys.platform != "linux" or bool(os.environ.get("FITSSTREAM_EXHAUSTIVE"))


def unavailable(reason):
    """Skip the test, or fail it where everything is meant to be installed."""
    if os.environ.get("FITSSTREAM_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def only_large(*values):
    """Parameters that repeat a test at length, and are left to `make test-large`."""
    return [pytest.param(each, marks=pytest.mark.large) for each in values]


def tool(name):
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    return path or unavailable(f"{name} is not installed")


def corpus_file(name):
    if not (CORPUS / name).exists():
        unavailable(f"the corpus is not at {CORPUS}; set FITSSTREAM_CORPUS")
    return CORPUS / name


def corpus_rows():
    if not (CORPUS / "SOURCES.tsv").exists():
        return []
    with open(CORPUS / "SOURCES.tsv") as listing:
        rows = list(csv.DictReader(listing, delimiter="\t"))
    return [row | {"features": row["features"].split(",")} for row in rows]


def corpus_names(keep=lambda row: True):
    """Names to parametrize with, for `corpus_file`. Truncated files are left out."""
    rows = [row for row in corpus_rows() if "quirk:truncated-data" not in row["features"]]
    return [row["path"] for row in rows if keep(row)] if rows else ["absent"]


def is_clean(row):
    quirky = any(feature.startswith("quirk:") for feature in row["features"])
    quirky |= "rp600245n00" in row["path"]  # its DATASUM is in the encoded form of 1997
    return row["fitsverify_errors"] == "0" and not quirky


def corpus_bytes(name):
    """The file without its wrapper, unpacked by something other than fitsstream."""
    data = corpus_file(name).read_bytes()
    if name.endswith(".Z"):
        return subprocess.run([tool("gzip"), "-dc"], input=data, capture_output=True).stdout
    unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(Path(name).suffix, bytes)
    return unpack(data)


def fitsverify(data, tmp_path):
    """fitsverify's errors and warnings about these bytes, as two lists."""
    path = tmp_path / "to-verify.fits"
    path.write_bytes(data)
    done = subprocess.run([tool("fitsverify"), path], capture_output=True, timeout=60)
    text = (done.stdout + done.stderr).decode("latin-1")
    assert "Verification found" in text or "Abort" in text, text
    found = re.findall(r"\*\*\* (Error|Warning): +(.*(?:\n {10,}.*)*)", text)
    return tuple(
        [" ".join(message.split()) for kind, message in found if kind == wanted]
        for wanted in ("Error", "Warning")
    )


def assert_valid(data, tmp_path):
    """No errors, and no wrong checksum, by fitsverify."""
    errors, warnings = fitsverify(data, tmp_path)
    assert errors == []
    assert [warning for warning in warnings if "checksum" in warning.lower()] == []


def card(keyword, value):
    """A fixed-format card, written without the code under test."""
    if isinstance(value, str):
        return f"{keyword:8}= '{value:8}'".ljust(80).encode()
    text = {True: "T", False: "F"}[value] if isinstance(value, bool) else repr(value).upper()
    return f"{keyword:8}= {text:>20}".ljust(80).encode()


def padded(data, fill=b"\0"):
    return data + fill * (-len(data) % 2880)


def header_bytes(*extra, **keywords):
    """A header of these keywords, then of `extra` records given as they are."""
    records = [card(key.replace("__", "-"), value) for key, value in keywords.items()]
    records += [(each if isinstance(each, bytes) else each.encode()).ljust(80) for each in extra]
    return padded(b"".join(records) + b"END", b" ")


def _axes(axes):
    return {"NAXIS": len(axes)} | {f"NAXIS{n}": size for n, size in enumerate(axes, 1)}


def primary(*extra, axes=(), bitpix=8, data=b"", **keywords):
    opening = {"SIMPLE": True, "BITPIX": bitpix, **_axes(axes), "EXTEND": True}
    return header_bytes(*extra, **opening | keywords) + padded(data)


def extension(kind, *extra, axes=(), bitpix=8, data=b"", **keywords):
    opening = {"XTENSION": kind, "BITPIX": bitpix, **_axes(axes), "PCOUNT": 0, "GCOUNT": 1}
    fill = b" " if kind == "TABLE" else b"\0"
    return header_bytes(*extra, **opening | keywords) + padded(data, fill)


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def sample_file():
    """A primary image, two SCI extensions, and a table with a gap and a heap."""
    rows = b"".join(n.to_bytes(4) + (2).to_bytes(4) + (2 * n).to_bytes(4) for n in range(3))
    return (
        primary(axes=(10, 7), bitpix=16, data=noise(140), OBJECT="M31")
        + extension("IMAGE", axes=(3001,), data=noise(3001, 1), EXTNAME="SCI", EXTVER=1)
        + extension("IMAGE", axes=(5, 2), data=noise(10, 2), EXTNAME="SCI", EXTVER=2)
        + extension(
            "BINTABLE",
            axes=(12, 3),
            data=rows + bytes(5) + b"aabbcc",
            PCOUNT=11,
            TFIELDS=2,
            TTYPE1="N",
            TFORM1="J",
            TTYPE2="V",
            TFORM2="PB(2)",
            THEAP=41,
            EXTNAME="EVENTS",
        )
    )


def big_file(megabytes, hdus=1):
    size = megabytes << 20
    return primary() + extension("IMAGE", axes=(size,), data=noise(size), EXTNAME="BIG") * hdus


def ragged(data, seed=0, most=5000):
    """The bytes in chunks of uneven size, tiny ones among them."""
    rng, at, chunks = random.Random(seed), 0, []
    while at < len(data):
        size = rng.choice([1, rng.randint(1, 90), rng.randint(1, most), rng.randint(1, most)])
        chunks.append(data[at : at + size])
        at += size
    return chunks


def piped(source, *stages, **options):
    """The output of these stages into a sink that cannot seek."""
    pipeline, out = fs.read(source, **options), bytearray()
    for each in stages:
        pipeline |= each
    pipeline.run(out)
    return bytes(out)


def headers_of(data):
    return [event.header for event in fs.parse(data) if isinstance(event, fs.HeaderEvent)]


def astropy_open(data, **options):
    from astropy.io import fits

    return fits.open(io.BytesIO(data), **options)


def fresh_cli(*args, stdin=b"", **options):
    """Run the command line in a new interpreter, between real pipes."""
    command = [*COMMAND, *map(str, args)]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=100, **options)


def cli(*args, stdin=b"", cwd=None, env=None, text=False, **options):
    """The same in a forked process, for tests that are not about start-up or exit."""
    environment = os.environ if env is None else env
    if ALWAYS_FRESH or options or not warm_parent().suits(environment):
        return fresh_cli(*args, stdin=stdin, cwd=cwd, env=env, text=text, **options)
    data = stdin.encode() if text else stdin
    done = warm_parent().run([*map(str, args)], data, cwd or ".", environment, timeout=100)
    if text:
        done.stdout, done.stderr = (
            io.TextIOWrapper(io.BytesIO(each)).read() for each in (done.stdout, done.stderr)
        )
    return done


@functools.cache
def warm_parent():
    parent = warm.Parent()
    atexit.register(parent.close)
    return parent


def peak_memory(script):
    """The most MiB that any process of a shell pipeline held. `fitsstream` may be used in it."""
    prelude = f'set -o pipefail; fitsstream() {{ {" ".join(COMMAND)} "$@"; }}; '
    # A child starts with its parent's peak, so a small Python stands between it and pytest.
    measure = (
        "import resource, subprocess, sys;"
        "subprocess.run(['bash', '-c', sys.argv[1]], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run([sys.executable, "-c", measure, prelude + script], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return int(done.stdout) / (2**20 if sys.platform == "darwin" else 1024)
