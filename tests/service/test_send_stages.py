"""Stages before sending, which must be known again though they never make the same twice."""

import gzip
import io
import os
import shutil
import threading

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream import stages
from fitsstream.service import Receiver, send
from fitsstream.service.sender.fingerprint import fingerprint
from tests.service.sites import plant, sent, tree
from tests.support import extension, fresh_cli, piped, primary
from tests.support.network import HTTP, Folder, frame, receiving

A, B, C = frame(1), frame(2), frame(3)
PLUGIN = '''
import os
import fitsstream as fs

RUN = os.urandom(4).hex()

@fs.hdu_stage
def mark(hdu, word: str):
    """Mark it."""
    hdu.header["MARK"] = word + RUN
    yield hdu
'''


@fs.hdu_stage
def by_chance(hdu, fail_at: int = 0):
    if hdu.header.get("FRAME") == fail_at:
        raise KeyError("no such frame")
    hdu.header["CHANCE"] = os.urandom(8).hex()
    yield hdu


@pytest.mark.anyio
async def test_a_second_run_moves_nothing_but_a_change_is_not_taken_for_the_same(tmp_path):
    night = plant(tmp_path / "night", {"a.fits": A, "late/b.fits.gz": gzip.compress(B)})
    chain, site = by_chance() | stages.set(SITE="summit"), Folder(tmp_path / "in")
    async with Receiver(site.path, HTTP) as receiver:
        to = receiver.urls[0]
        first = await send(night, to=to, then=chain)
        again = await send(night, to=to, then=by_chance() | stages.set(SITE="summit"))
        assert [each.sha256 for each in again] == [each.sha256 for each in first]
        assert (await send(night / "a.fits", to=to, then=chain))[0].sha256 == first[0].sha256
        with pytest.raises(fs.TransportError, match="other bytes"):
            await send(night, to=to, then=by_chance() | stages.set(SITE="base"), remove_sent=True)
        plant(night, {"a.fits": C})
        with pytest.raises(fs.TransportError, match=r"a\.fits exists, with other bytes"):
            await send(night, to=to, then=chain, remove_sent=True)
    assert tree(night) == {"a.fits": C}
    assert len(site.log()) == 2
    assert site.files()["late/b.fits.gz"].startswith(b"\x1f\x8b")
    assert fits.getheader(site.path / "late/b.fits.gz")["SITE"] == "summit"


def test_plug_ins_and_chain_files_from_a_shell(tmp_path):
    plant(tmp_path, {"night/a.fits": A, "mine.py": PLUGIN.encode(), "chain": b"mark one # so\n"})
    with receiving(tmp_path / "in", HTTP) as site:
        words = (
            "send",
            "--plugin",
            "mine.py",
            "night",
            site.url,
            "--then",
            "@chain",
            "checksum",
            "-q",
        )
        runs = [fresh_cli(*words, cwd=tmp_path) for _ in range(2)]
        plant(tmp_path, {"mine.py": PLUGIN.replace("word + RUN", "RUN + word").encode()})
        changed = fresh_cli(*words, cwd=tmp_path)
    assert [(r.returncode, len(r.stdout.splitlines()), r.stderr) for r in runs] == [
        (0, 1, b""),
        (0, 0, b""),
    ]
    assert changed.returncode == 3 and b"other bytes" in changed.stderr
    assert fits.getheader(site.path / "a.fits", "SCI", checksum=True)["MARK"].startswith("one")
    assert len(site.log()) == 1


def test_a_source_stays_unless_all_that_was_made_of_it_is_stored(tmp_path, monkeypatch):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))
    images = [extension("IMAGE", axes=(4,), data=bytes(4), EXTNAME=name) for name in "LR"]
    stays = {"dropped.fits": B, "raises.fits": C}
    night = plant(tmp_path / "night", {"x/two.fits": primary(FRAME=1) + b"".join(images)} | stays)
    chain = stages.keep("FRAME != 2") | by_chance(fail_at=3) | stages.split()
    with receiving(tmp_path / "in", HTTP) as site:
        with pytest.raises(fs.StageError, match=r"raises\.fits.*no such frame"):
            sent(night, to=site.url, then=chain)
        (one, kept), (two, _) = site.files().items()
        (site.path / two).write_bytes(A)
        with pytest.raises(fs.TransportError, match="other bytes"):
            sent(night, to=site.url, then=chain, remove_sent=True)
        assert len(tree(night)) == 3
        (site.path / two).unlink()
        with pytest.raises(fs.StageError):
            sent(night, to=site.url, then=chain, remove_sent=True)
    assert (tree(night), os.listdir(tmp_path / "tmp")) == (stays, [])
    assert (
        list(site.files()) == [one, two] and site.files()[one] == kept and one.startswith("x/two")
    )
    assert len(site.log()) == 3


def test_without_its_notes_a_sender_compares_what_the_stages_make(tmp_path, monkeypatch, caplog):
    night, chain = plant(tmp_path / "night", {"a.fits": A}), stages.set(SITE="summit")
    monkeypatch.setenv("XDG_STATE_HOME", str(night / "a.fits"))
    with receiving(tmp_path / "in", HTTP) as site:
        statuses = [sent(night, to=site.url, then=chain)[0].status for _ in range(2)]
        sent(io.BytesIO(B), to=site.url + "/stream.fits", then=chain)
    assert statuses == ["stored", "duplicate"] and "may not recognise" in caplog.text
    assert site.files() == {"a.fits": piped(A, chain), "stream.fits": piped(B, chain)}


def scaling(factor):
    return stages.map_batches(lambda batch: {"X": batch["X"] * factor})


def test_chains_are_told_apart_by_arguments_files_and_code(tmp_path):
    bias = plant(tmp_path, {"bias.fits": A, "other.fits": B}) / "bias.fits"

    def chains():
        return [
            stages.where("PHA > 5"),
            stages.where("PHA > 6"),
            stages.where("PHA > 5") | stages.checksum(),
            stages.checksum() | stages.where("PHA > 5"),
            stages.set(N=1),
            stages.set(N=1.0),
            stages.compress(),
            stages.cutout("1:5,2:6"),
            stages.sort("-TIME"),
            stages.map_batches(lambda batch: batch[:1]),
            stages.map_batches(lambda batch: batch[:2]),
            scaling(2),
            scaling(3),
            scaling(np.arange(5000)),
            scaling(np.arange(5000) + (np.arange(5000) == 2500)),
            by_chance(),
            by_chance(hdu="SCI"),
            stages.pixels("X - BIAS", image={"BIAS": str(bias)}),
        ]

    before = list(map(fingerprint, chains()))
    assert len(set(before)) == len(before) and before == list(map(fingerprint, chains()))
    shutil.copy(tmp_path / "other.fits", bias)
    assert fingerprint(chains()[-1]) != before[-1]
    opaque = scaling(threading.Lock())
    assert fingerprint(opaque) != fingerprint(opaque)
