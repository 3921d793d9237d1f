"""Against an S3 server on loopback. The keys are dummies, and no other address is tried."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time

import boto3
import pytest

import fitsstream as fs
from fitsstream.stages import checksum
from tests.support import COMMAND, ROOT, big_file, cli, piped, sample_file
from tests.support.network import PATIENCE, started, until
from tests.support.webservers import website

KEYS = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}


class Store:
    def __init__(self, port, log):
        self.log, endpoint = log, f"http://127.0.0.1:{port}"
        self.client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **KEYS)
        inherited = {
            key: value
            for key, value in os.environ.items()
            if not key.startswith(("AWS_", "FSSPEC_"))
        }
        self.environment = inherited | {key.upper(): value for key, value in KEYS.items()}
        self.environment |= {"FSSPEC_S3_ENDPOINT_URL": endpoint, "AWS_ENDPOINT_URL": endpoint}
        self.environment |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_DEFAULT_REGION": "us-east-1"}
        self.environment |= {"no_proxy": "127.0.0.1"}

    def run(self, *words, stdin=b""):
        return cli(*words, stdin=stdin, env=self.environment)

    def put(self, key, data):
        self.client.put_object(Bucket="sky", Key=key, Body=data)

    def get(self, key):
        return self.client.get_object(Bucket="sky", Key=key)["Body"].read()

    def keys(self, prefix):
        return [
            each["Key"]
            for each in self.client.list_objects(Bucket="sky", Prefix=prefix).get("Contents", [])
        ]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log = tmp_path_factory.mktemp("s3") / "log"
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with open(log, "wb") as out, subprocess.Popen(command, stdout=out, stderr=out) as server:
        try:
            deadline = time.monotonic() + 60
            while b"Running on" not in log.read_bytes():
                assert time.monotonic() < deadline and server.poll() is None, log.read_text()
                time.sleep(0.05)
            store = Store(port, log)
            store.client.create_bucket(Bucket="sky")
            yield store
            store.client.close()
        finally:
            server.terminate()


def test_an_upload_in_parts_and_a_download(store):
    data = big_file(40)
    assert store.run("pipe", "-", "s3://sky/up.fits", "checksum", stdin=data).returncode == 0
    assert store.get("up.fits") == piped(data, checksum())
    assert store.client.head_object(Bucket="sky", Key="up.fits")["ETag"].endswith('-2"')
    assert store.run("pipe", "s3://sky/up.fits", "-").stdout == store.get("up.fits")


def test_listing_fetches_little(store):
    store.put("big.fits", big_file(10, hdus=3))
    count = (
        "import fitsstream as fs, s3fs; from fitsstream.stages import select; sizes = [];"
        "fetch = s3fs.S3File._fetch_range;"
        "s3fs.S3File._fetch_range = lambda *a: sizes.append(a[2] - a[1]) or fetch(*a);"
        "(fs.read('s3://sky/big.fits') | select(0)).run(len); print(sum(sizes))"
    )
    done = subprocess.run([sys.executable, "-c", count], env=store.environment, capture_output=True)
    assert 0 < int(done.stdout) < 3 << 20
    assert store.run("info", "s3://sky/big.fits").stdout.count(b"BIG") == 3


@pytest.mark.parametrize("megabytes", [1, 40])
def test_a_failure_leaves_no_object_and_no_upload(store, megabytes):
    done = store.run("pipe", "-", "s3://sky/cut.fits", stdin=big_file(megabytes)[:-9000])
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert store.keys("cut") == []
    assert "Uploads" not in store.client.list_multipart_uploads(Bucket="sky")


def test_an_object_is_replaced_only_on_request_and_on_success(store):
    store.put("old.fits", b"old")
    assert store.run("pipe", "-", "s3://sky/old.fits", stdin=sample_file()).returncode == 3
    assert (
        store.run(
            "pipe", "--overwrite", "-", "s3://sky/old.fits", stdin=sample_file()[:9000]
        ).returncode
        == 1
    )
    assert store.get("old.fits") == b"old"
    assert (
        store.run("pipe", "--overwrite", "-", "s3://sky/old.fits", stdin=sample_file()).returncode
        == 0
    )
    assert store.get("old.fits") == sample_file()


def test_what_is_not_there(store):
    done = store.run("info", "s3://sky/none.fits")
    assert (done.returncode, b"s3://sky/none.fits: cannot open: no such" in done.stderr) == (
        3,
        True,
    )
    assert store.run("info", "nowhere://a/b").returncode == 2


def test_a_batch_between_stores(store):
    store.put("in/a.fits", sample_file())
    assert store.run("batch", "s3://sky/in/*.fits", "s3://sky/out", "checksum").returncode == 0
    assert store.get("out/a.fits") == piped(sample_file(), checksum())


@pytest.mark.anyio
async def test_another_of_fsspecs_schemes(tmp_path):
    await fs.read(sample_file()).write(f"file://{tmp_path}/a.fits.gz")
    await fs.read(f"local://{tmp_path}/a.fits.gz").write(out := bytearray())
    assert out == sample_file()


def test_a_closing_slash_makes_a_folder(store, tmp_path):
    (tmp_path / "a.fits").write_bytes(sample_file())
    assert store.run("pipe", tmp_path / "a.fits", "s3://sky/night/1/").returncode == 0
    assert store.keys("night") == ["night/1/a.fits"]
    assert b"end its name with /" in store.run("pipe", "-", "s3://sky/night").stderr
    assert store.run("pipe", "--format", "csv", "-", "s3://sky/night/").returncode == 2
    store.put("night/log.txt", b"clear")
    assert store.run("batch", "s3://sky/night/", tmp_path / "out").returncode == 0
    assert [*(tmp_path / "out").rglob("*.*")] == [tmp_path / "out/1/a.fits"]


IN_ONE_PROCESS = """
import asyncio, boto3, pytest, fitsstream as fs
from fitsstream.interop import to_dask
from tests.support.arrays import events, saved
from tests.support.network import frame
from tests.support import big_file, piped

client = boto3.client("s3")
def put(key, data):
    client.put_object(Bucket="sky", Key=key, Body=data)

put("live/a.fits", frame(1))
assert piped("s3://sky/live/*.fits") == frame(1)
put("live/a.fits", frame(1, 90_000))
put("live/b.fits", frame(2))
assert piped("s3://sky/live/*.fits") == frame(1, 90_000) + frame(2)

put("live/c.fits", big_file(9))
with pytest.raises(fs.TransportError, match="has changed since"):
    with fs.read("s3://sky/live/c.fits").events() as stream:
        next(stream), put("live/c.fits", big_file(8)), list(stream)

def overtaken():
    yield frame(3)
    put("late.fits", b"first")
with pytest.raises(fs.TransportError, match="it exists"):
    asyncio.run(fs.read(overtaken()).tee("s3://sky/undone.fits", "s3://sky/late.fits"))

keys = []
for seed in (1, 1, 2):
    if seed == 2 or not keys:
        put("table.fits", saved(events(9, seed=seed)))
    keys.append(to_dask("s3://sky/table.fits").__dask_keys__())
assert keys[0] == keys[1] != keys[2]
"""


def test_a_long_lived_process_sees_the_store_as_it_is(store):
    command = [sys.executable, "-c", IN_ONE_PROCESS]
    done = subprocess.run(command, env=store.environment, cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert (store.get("late.fits"), store.keys("undone")) == (b"first", [])


@pytest.mark.parametrize(
    ("command", "number", "kill"),
    [
        ("pipe", signal.SIGTERM, os.kill),
        ("batch", signal.SIGINT, os.killpg),
        ("batch", signal.SIGTERM, os.kill),
        ("batch", signal.SIGTERM, os.killpg),
    ],
)
def test_a_signal_leaves_no_upload_open(store, command, number, kill):
    def uploads():
        return store.client.list_multipart_uploads(Bucket="sky").get("Uploads")

    data, over = big_file(40), threading.Event()
    with website(lambda visit: (visit.say(200, data, 38 << 20), over.wait(PATIENCE))) as site:
        words = [*COMMAND, command, f"{site.url}/a.fits", "s3://sky/stopped/"]
        with started(*words, env=store.environment, start_new_session=True) as process:
            until(uploads)
            kill(process.pid, number)
            assert process.wait(PATIENCE) == 128 + number
        over.set()
    assert (uploads(), store.keys("stopped")) == (None, [])
