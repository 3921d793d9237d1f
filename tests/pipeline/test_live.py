"""--resync, --file-gap and --follow."""

import gzip
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import anyio
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitsstream as fs
from fitsstream.transports.follow import can_follow
from tests.support import (
    COMMAND,
    assert_valid,
    big_file,
    cli,
    corpus_bytes,
    corpus_names,
    extension,
    is_clean,
    noise,
    peak_memory,
    piped,
    primary,
    ragged,
    sample_file,
)
from tests.support.network import started, until


def image(n, size=4000):
    return extension("IMAGE", axes=(size,), data=noise(size, n), EXTNAME="SCI", EXTVER=n)


def exposure(n, size=4000):
    return primary(axes=(size,), data=noise(size, n), FRAME=n)


def resynced(source):
    """The output, and the start and length of each loss."""
    warnings = []
    out = piped(source, resync=True, on_warning=warnings.append)
    losses = [w for w in warnings if w.code == "resync"]
    return out, [(w.offset, int(re.search(r"lost (\d+) bytes", w.message)[1])) for w in losses]


A, B, C = exposure(1), exposure(2), exposure(3)


@given(junk=st.integers(1, 200_000), seed=st.integers(0, 99))
def test_resync_finds_a_header_at_any_offset(junk, seed):
    data = b"#" + noise(junk - 1, seed) + A + noise(junk, seed) + B + noise(junk, seed)
    lost = [(0, junk), (junk + len(A), junk), (2 * junk + len(A + B), junk)]
    assert resynced(ragged(data, seed, most=50_000)) == (A + B, lost)


@given(kept=st.integers(1, len(B) - 1).filter(lambda kept: kept != 6880), seed=st.integers(0, 99))
def test_a_file_cut_anywhere_costs_only_itself(kept, seed):
    assert resynced(ragged(A + B[:kept] + C + A, seed)) == (A + C + A, [(len(A), kept)])


@pytest.mark.parametrize("kept", [80, 160, 400, 2880, 5760])
def test_a_cut_at_a_card_or_a_record(kept):
    assert resynced(A + B[:kept] + C + A) == (A + C + A, [(len(A), kept)])


def test_a_header_that_promises_too_much_does_not_swallow_the_stream():
    for liar in (primary(axes=(10**12,)), extension("BINTABLE", axes=(10**6, 10**6), TFIELDS=0)):
        assert resynced(A + liar + B + C) == (A + B + C, [(len(A), 2880)])


def test_bytes_gained_or_lost_inside_data_cost_that_hdu(tmp_path):
    for bad in (image(2)[:3000] + b"extra" + image(2)[3000:], image(2)[:3000] + image(2)[3003:]):
        out, lost = resynced(primary() + image(1) + bad + image(3))
        assert out == primary() + image(1) + image(3)
        assert lost == [(2880 + len(image(1)), len(bad))]
    assert_valid(out, tmp_path)


@pytest.mark.parametrize("harm", [(b"BITPIX", b"BITPIZ"), (b"END ", b"EMD "), (b"XTENS", b"XTEMS")])
def test_a_damaged_header_costs_its_hdu(harm):
    data = A + image(1).replace(*harm) + image(2)
    assert resynced(data) == (A + image(2), [(len(A), len(image(1)))])


def test_extensions_that_lost_their_primary_join_no_other_file(tmp_path):
    warnings = []
    data = image(1) + B.replace(b"BITPIX", b"BITPIZ") + image(2)
    out = piped(data, resync=True, on_warning=warnings.append)
    assert [w.code for w in warnings] == ["lost-primary", "resync", "lost-primary"]
    stand_in = out[:2880]
    assert out == stand_in + image(1) + stand_in + image(2)
    assert_valid(stand_in + image(1), tmp_path)


def test_what_only_looks_like_damage_is_kept():
    cards = primary()[:400]
    table = extension("BINTABLE", axes=(400, 1), data=cards, TFIELDS=1, TTYPE1="H", TFORM1="400A")
    quoting = primary("HISTORY " + cards[:70].decode(), "HISTORY " + cards[80:150].decode())
    archive = extension("FOREIGN", data=A, PCOUNT=len(A))
    for data in (quoting + table + archive + image(1), A + B[:6880], sample_file() * 2):
        assert resynced(ragged(data)) == (data, [])
    assert resynced(A[:6880] + B) == (A + B, [])


@pytest.mark.parametrize("name", corpus_names(is_clean)[::6])
def test_resync_leaves_real_files_alone(name):
    assert resynced(corpus_bytes(name)) == (corpus_bytes(name), [])


def test_resync_fails_if_nothing_is_whole_or_under_strict():
    with pytest.raises(fs.FormatError, match="no whole HDU in 5000 bytes"):
        resynced(A[:5000])
    with pytest.raises(fs.FormatError, match="empty"):
        resynced(b"")
    with pytest.raises(fs.FormatError, match=r"lost 4 bytes.*\[resync\]"):
        piped(A + b"junk" + B, resync=True, strict=True)


def test_resync_at_the_command_line_in_bounded_memory(tmp_path):
    done = cli("pipe", "--resync", "-", "-", stdin=gzip.compress(A + B[:5000] + C))
    assert (done.returncode, done.stdout) == (0, A + C)
    assert f"byte {len(A)}: lost 5000 bytes".encode() in done.stderr
    size = 2880 * 30_000
    (tmp_path / "head").write_bytes(primary(axes=(size,)))
    zeros = f"head -c {size} /dev/zero"
    script = f"({zeros}; cat {tmp_path}/head; {zeros}) | fitsstream pipe --resync - - | wc -c"
    assert peak_memory(f"{script} | grep -qx {size + 2880}") < 48


async def until_event(events, kind):
    seen = []
    with anyio.fail_after(60):
        while not (seen and isinstance(seen[-1], kind)):
            seen.append(await anext(events))
    return seen


@pytest.mark.anyio
@pytest.mark.parametrize("resync", [False, True])
async def test_silence_ends_a_file_and_a_late_extension_is_kept(resync, tmp_path):
    out, into = os.pipe()
    with open(out, "rb") as source, open(into, "wb", buffering=0) as writer:
        async with fs.read(source, file_gap=0.05, resync=resync).events() as events:
            writer.write(A + image(1))
            seen = await until_event(events, fs.FileEnd)
            assert sum(isinstance(event, fs.HDUEnd) for event in seen) == 2
            assert events.warnings == []
            writer.write(image(2))
            late = await until_event(events, fs.FileEnd)
            assert [warning.code for warning in events.warnings] == ["late-extension"]
            writer.close()
            assert [event async for event in events] == []
    written = b"".join(map(fs.Serializer().feed, late))
    assert written[2880:] == image(2)
    assert_valid(written, tmp_path)


@pytest.mark.anyio
@pytest.mark.parametrize("resync", [False, True])
async def test_silence_inside_an_hdu_ends_nothing(resync):
    data = A + image(1)

    async def halting():
        cuts = [0, 5, 100, 2880, 4000, 6880, len(A) - 1, len(A) + 90, len(data)]
        for start, stop in pairwise(cuts):
            await anyio.sleep(0.03)
            yield data[start:stop]

    report = await fs.read(halting(), file_gap=0.01, resync=resync).write(out := bytearray())
    assert (out, report.files, report.warnings) == (data, 1, ())


@given(seed=st.integers(0, 999))
def test_a_gap_that_never_comes_changes_nothing(seed):
    data = A[:6880] + sample_file() + noise(2880) + primary() + B
    assert piped(ragged(data, seed), file_gap=60) == piped(data)


def test_errors_count_the_files_of_the_whole_stream():
    with pytest.raises(fs.TruncatedError, match=r"\(file 3\)"):
        piped(A + B + C[:4000], file_gap=60)


@pytest.mark.parametrize("backend", [None, "asyncio", "trio"])
def test_follow_reads_while_the_file_grows_until_it_is_renamed(backend, tmp_path):
    path, data, progress, out = tmp_path / "live.fits", big_file(1), [], bytearray()
    pipeline = fs.read(path, follow=True, idle=60, on_progress=lambda n, _: progress.append(n))
    run = (anyio.run, pipeline.write) if backend else (pipeline.run,)
    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(*run, out, **{"backend": backend} if backend else {})
        with open(path, "wb", buffering=0) as file:
            for start, stop in ((0, 100), (100, 2880), (2880, 9000)):
                file.write(data[start:stop])
                until(lambda stop=stop: stop in progress)
            file.write(data[9000:])
        path.rename(tmp_path / "done.fits")
        assert reading.result().hdus == 2
    assert out == data


def test_follow_takes_a_file_that_appears_while_it_looks(tmp_path, monkeypatch):
    path, look = tmp_path / "live.fits", os.stat

    def appearing(name, **options):
        try:
            return look(name, **options)
        except FileNotFoundError:
            path.touch()
            raise

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", appearing)
        assert can_follow(str(path))
    assert path.exists()


def test_follow_gives_up_clearly(tmp_path):
    path = tmp_path / "live.fits"
    with pytest.raises(fs.TransportError, match="No such file"):
        piped(path, follow=True, idle=0.05)
    path.write_bytes(A)
    assert piped(path, follow=True, idle=0.05) == A
    path.write_bytes(A[:4000])
    with pytest.raises(fs.TruncatedError):
        piped(path, follow=True, idle=0.05)
    with pytest.raises(fs.TransportError, match="shrank"):
        piped(path, follow=True, on_progress=lambda *_: path.write_bytes(b""))
    with pytest.raises(ValueError, match="needs follow"):
        fs.read(path, idle=1)


def test_follow_and_file_gap_deliver_each_file_as_it_is_made(tmp_path):
    path, folder = tmp_path / "live.fits", tmp_path / "out"
    command = [*COMMAND, "pipe", "--follow", "--file-gap", "0.05", path, f"{folder}/"]
    with started(*command, stderr=subprocess.PIPE) as process:
        for count, data in enumerate((A, B), 1):
            with open(path, "ab") as file:
                file.write(data)
            until(lambda count=count: len(list(folder.glob("*.fits"))) == count)
        path.unlink()
        assert (process.wait(60), process.stderr.read()) == (0, b"")
    assert {each.read_bytes() for each in folder.iterdir()} == {A, B}
