"""A chain of stages gives the same bytes fused in one process as stage by stage."""

import io
import random
import shlex
import subprocess
from functools import cache

import numpy as np
import pytest
from astropy.io import fits

import fitsstream as fs
from fitsstream.cli.catalogue import STAGE_NAMES
from fitsstream.cli.pipe import pipe
from tests.support import COMMAND, cli, piped, ragged
from tests.support.arrays import events, saved, table_hdu

LINKS = {
    "select": ["0,SCI,EVENTS", "--promote SCI,EVENTS", "type=bintable"],
    "drop": ["0", "TEXT", "1"],
    "keep": ["NAXIS>=0", "--hdu * PCOUNT>=0||NAXIS>0"],
    "split": [""],
    "set": ["--hdu * A=1", "OBJECT=M33", "--hdu 1 " + " ".join(f"K{n}={n}" for n in range(40))],
    "unset": ["--hdu * A", "OBJECT", "--hdu * CHECKSUM"],
    "history": ["seen", "--hdu * again"],
    "checksum": ["", "--hdu 1"],
    "where": ["ENERGY>200", "sum(WAVE)>50", "TIME>3", "#ROW%3!=0", "TIME<0"],
    "rows": ["2:400:2", "5:"],
    "gti": ["{intervals}"],
    "region": ["--columns TIME,ENERGY {ellipse}"],
    "columns": ["-NAME,NAME=TIME", "-WAVE", "TIME,ENERGY,GRADE"],
    "compute": ["--unit s TIME=ENERGY/20", "HALF=TIME/2"],
    "concat": [""],
    "segment": ["45"],
    "bin": ["--step 8 TIME,GRADE", "TIME=0:40:4,ENERGY=0:1000:100"],
    "sort": ["-ENERGY", "GRADE,-TIME", "NAME"],
    "histogram": ["TIME --step 7", "TIME=3:30:4", "ENERGY=0:1000:100"],
    "to-bintable": [""],
    "to-ascii": [""],
    "cutout": ["2:5,*", "-*,-*", "*,1:3:2"],
    "rebin": ["2", "--mean 1,2"],
    "collapse": ["1", "2 --method median"],
    "stack": ["", "--method sum --clip 3"],
    "pixels": ["X*2", "X>9?X:#NULL"],
    "astype": ["int32", "float32", "--scale 4 int16"],
    "compress": ["", "--codec gzip2 --tile 8,8", "--quantize 4", "--hdu SCI"],
    "decompress": [""],
    "verify": ["--report-only", "--checksums-only"],
    "repair": [""],
}


@cache
def inputs():
    rng = np.random.default_rng(0)
    sky = rng.normal(50, 9, (24, 30)).astype("f4")
    sky[3, 4] = np.nan
    text = [fits.Column("TIME", "F8.2", array=np.arange(20.0))]
    mixed = saved(
        fits.PrimaryHDU(rng.integers(0, 999, (18, 20), "i2"), fits.Header({"OBJECT": "M31"})),
        events(100),
        fits.ImageHDU(sky, fits.Header({"CRPIX1": 3.0, "CDELT1": 0.5}), "SCI"),
        fits.TableHDU.from_columns(text, name="TEXT"),
        checksum=True,
    )
    tiles = fits.CompImageHDU(rng.integers(0, 999, (20, 16), "i4"), name="SCI", tile_shape=(6, 8))
    plain = table_hdu(TIME=("D", np.arange(90.0)), ENERGY=("E", rng.uniform(0, 1000, 90)))
    return mixed, saved(tiles, plain, checksum=True), saved(events(60)) + saved(events(30, 1))


@pytest.fixture(scope="module")
def links(tmp_path_factory):
    """The words of each link, by the name of its stage."""
    intervals = tmp_path_factory.mktemp("chains") / "gti.fits"
    intervals.write_bytes(saved(table_hdu("GTI", START=("D", [1, 20]), STOP=("D", [12, 45]))))
    files = {"intervals": intervals, "ellipse": intervals.with_name("ellipse.reg")}
    files["ellipse"].write_text("ellipse(20,500,25,400)")
    return {
        name: [(name, *(word.format(**files) for word in way.split())) for way in ways]
        for name, ways in LINKS.items()
    }


@cache
def stage_of(link):
    with pipe.make_context("pipe", ["-", "-", *link]) as context:
        return context.params["stages"]


def grown(links, rng, data, names):
    """A link for each of these stages that fits what came before, and their output one by one."""
    chain = []
    for name in names:
        link = rng.choice(links[name])
        try:
            data = piped(data, stage_of(link))
        except fs.StageError:
            continue
        chain.append(link)
    return chain, data


def test_every_stage_has_links():
    assert sorted(LINKS) == sorted(STAGE_NAMES)


def compare(links, name, seed):
    """Try one chain that has this stage among others, and say whether the stage fitted."""
    rng = random.Random(f"{name} {seed}")
    names = [name, *rng.choices(list(LINKS), k=rng.randint(2, 5))]
    rng.shuffle(names)
    data = inputs()[seed % len(inputs())]
    chain, expected = grown(links, rng, data, names)
    fused = fs.read(ragged(data, seed) if rng.random() < 0.7 else data)
    for link in chain:
        fused |= stage_of(link)
    fused.run(sink := rng.choice([bytearray, io.BytesIO])())
    same = (sink if isinstance(sink, bytearray) else sink.getvalue()) == expected
    assert same, f"seed {seed}: {' | '.join(map(' '.join, chain))}"
    return any(link[0] == name for link in chain)


@pytest.mark.parametrize("name", LINKS)
def test_fused_stages_give_the_same_bytes_as_one_at_a_time(links, name):
    assert sum(compare(links, name, seed) for seed in range(6))


def test_a_stage_that_arrives_at_the_final_header_it_was_given():
    data = piped(inputs()[0], stage_of(("checksum",)))
    assert piped(data, stage_of(("repair",)), stage_of(("checksum",))) == data


@pytest.mark.parametrize("cards", range(26, 32))
def test_an_edit_after_a_late_card_when_the_header_is_nearly_full(cards):
    data = saved(fits.PrimaryHDU(np.array([1, np.nan])))
    first = stage_of(("astype", "int16"))
    second = stage_of(("set", *(f"K{n}={n}" for n in range(cards))))
    assert piped(data, first, second) == piped(piped(data, first), second)


@pytest.mark.parametrize(
    "names", ["where segment concat checksum", "cutout compress decompress rebin"]
)
def test_one_process_and_a_chain_of_processes_give_the_same_bytes(links, names):
    data = inputs()[0]
    chain, expected = grown(links, random.Random(0), data, names.split())
    assert len(chain) == 4
    script = " | ".join(shlex.join([*COMMAND, "pipe", "-", "-", *link]) for link in chain)
    shell = ["bash", "-o", "pipefail", "-c", script]
    separately = subprocess.run(shell, input=data, capture_output=True, timeout=100)
    together = cli("pipe", "-", "-", *(word for link in chain for word in link), stdin=data)
    assert (separately.returncode, together.returncode) == (0, 0), separately.stderr
    assert separately.stdout == together.stdout == expected
