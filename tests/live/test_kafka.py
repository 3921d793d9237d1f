"""The source and the sink, against librdkafka's mock cluster."""

import gzip
import json
import os
import signal
import socket
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager

import anyio
import pytest
from astropy.io import fits
from confluent_kafka import KafkaError, TopicPartition

import fitsstream as fs
from fitsstream import stages
from fitsstream.live.kafka.claims import Claims
from tests.live import alerts, brokers
from tests.live.alerts import packed, stamp
from tests.live.test_custody import Noting, file, names
from tests.support import COMMAND, ROOT, cli, piped, primary
from tests.support.backends import on_every_backend, run_on

IDLE = 0.05


@pytest.fixture
def mock():
    with brokers.Mock() as cluster:
        yield cluster


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def serials(url, **options):
    with fs.read(url, idle=IDLE, **options).hdus() as hdus:
        return [hdu.header["SERIAL"] for hdu in hdus]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@on_every_backend
def test_each_message_is_a_file_named_by_its_place(backend, mock, out, tmp_path):
    topic = mock.topic([stamp(0), packed(1), stamp(2), packed(3)], partitions=2)
    report = run_on(backend, fs.read(mock.url(topic, tmp_path), idle=IDLE), out)
    assert {name: (out / name).read_bytes() for name in names(out)} == {
        f"{topic}-{n % 2}-{n // 2}.fits": stamp(n) for n in range(4)
    }
    assert (report.warnings, mock.committed(topic, 2)) == ((), [2, 2])


def test_a_group_goes_on_where_its_loop_left_off_and_needs_no_event_loop(mock, tmp_path):
    url = mock.url(topic := mock.topic(map(stamp, range(40))), tmp_path)
    script = f"""if True:
        import sys, fitsstream as fs
        with fs.read({url!r}).hdus() as hdus:
            next(hdu for hdu in hdus if hdu.header["SERIAL"] == 25)
        assert "anyio" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
    assert mock.committed(topic) == [25]
    assert serials(url) == list(range(25, 40))


@pytest.mark.anyio
async def test_a_wait_can_be_cancelled_and_leaves_no_client_behind(mock, tmp_path):
    def clients():
        tasks = os.listdir("/proc/self/task")
        return sum(_comm(task) == "rdk:main\n" for task in tasks)

    url, before = mock.url(topic := mock.topic([stamp(0)]), tmp_path), clients()
    with anyio.CancelScope() as scope:
        async with fs.read(url).hdus() as hdus:
            async for _ in hdus:
                scope.deadline = anyio.current_time() + 0.3
    await fs.read(stamp(1)).write(f"kafka://{mock.address}/{topic}")
    until(lambda: clients() <= before)


def _comm(task):
    try:
        with open(f"/proc/self/task/{task}/comm") as name:
            return name.read()
    except OSError:
        return None


def test_nothing_is_committed_ahead_of_the_sink_whatever_the_settings_say(mock, tmp_path):
    topic, seen = mock.topic(map(stamp, range(3))), []
    eager = "enable.auto.offset.store=true\nauto.commit.interval.ms=1\n"

    def fail(event):
        if isinstance(event, fs.HeaderEvent) and event.header["SERIAL"] == 2:
            seen.append(mock.committed(topic))
            raise fs.UsageError("enough")

    pipeline = fs.read(mock.url(topic, tmp_path, settings=eager)) | stages.tap(fail)
    with pytest.raises(fs.UsageError, match="enough"):
        pipeline.run(tmp_path / "all.fits")
    assert [*seen, mock.committed(topic)] == [[0], [0]]


def test_idle_waits_for_the_group_and_for_a_slow_broker(mock, tmp_path):
    url = mock.url(mock.topic([stamp(7)]), tmp_path)
    mock.call("group_initial_rebalance_delay_ms", 500)
    mock.call("broker_set_rtt", 1, 100)
    assert serials(url) == [7]


def test_members_share_the_work_and_held_files_outlast_a_rebalance(mock, out, tmp_path):
    """The first member writes one file, so it commits nothing until it ends."""
    topic = mock.topic(map(stamp, range(10)), partitions=2)
    url, seen, others = mock.url(topic, tmp_path), [], []

    def look(event):
        if isinstance(event, fs.HeaderEvent):
            seen.append(event.header["SERIAL"])

    async def second():
        await anyio.to_thread.run_sync(until, lambda: len(seen) == 10)
        await fs.read(url, idle=IDLE).write(out)
        others.append(mock.committed(topic, 2))
        mock.send(topic, [stamp(10), stamp(11)], partitions=2)
        await anyio.to_thread.run_sync(until, lambda: len(seen) >= 12)
        os.kill(os.getpid(), signal.SIGTERM)

    async def both():
        async with anyio.create_task_group() as group:
            group.start_soon(second)
            await (fs.read(url) | stages.tap(look)).write(tmp_path / "all.fits")

    anyio.run(both)
    assert sorted(seen) == list(range(12))
    assert len(names(out)) == 5 and sorted(*others) == [0, 5]
    assert mock.committed(topic, 2) == [6, 6]


def test_a_member_that_was_thrown_out_comes_back_and_repeats_nothing(mock, tmp_path):
    topic, seen = mock.topic(map(stamp, range(6))), []
    with fs.read(
        mock.url(topic, tmp_path, settings="max.poll.interval.ms=2000"), idle=IDLE
    ).hdus() as hdus:
        for hdu in hdus:
            seen.append(hdu.header["SERIAL"])
            if len(seen) == 2:
                time.sleep(3.2)
    assert (seen, mock.committed(topic)) == (list(range(6)), [6])


def test_a_mark_is_stored_only_for_a_partition_that_is_held_and_never_backwards():
    class Consumer(list):
        def store_offsets(self, offsets):
            self.extend((each.partition, each.offset) for each in offsets)

        def committed(self, places, timeout):
            return [TopicPartition("topic", each.partition, 9) for each in places]

    claims = Claims(stored := Consumer(), "topic")
    claims.gain([0, 1, 2])
    assert all(claims.reached(partition, 0) for partition in range(3))
    claims.given |= dict.fromkeys(range(3), 5)
    claims.lose([0, 1, 2])
    claims.secure(claims.given.copy())
    claims.gain([0, 1])
    assert not claims.reached(2, 0) and stored == []
    assert claims.reached(1, 9) and stored == []  # another member has gone further
    assert [claims.reached(0, offset) for offset in (3, 4, 5)] == [False, False, True]
    assert stored == [(0, 5)]
    claims.gain([2])
    claims.settle()
    assert stored == [(0, 5)]


def test_leaving_just_after_a_rebalance_commits_what_is_safe(mock, tmp_path, monkeypatch):
    """As if each partition had come back, with nothing fetched from it yet."""
    topic = mock.topic(map(stamp, range(6)), partitions=3)

    def rebalanced(claims, offsets, secure=Claims.secure):
        claims.gain(range(3))
        secure(claims, offsets)

    monkeypatch.setattr(Claims, "secure", rebalanced)
    fs.read(mock.url(topic, tmp_path), idle=IDLE).run(tmp_path / "all.fits")
    assert mock.committed(topic, 3) == [2, 2, 2]


def test_bad_messages_are_bad_files(mock, out, tmp_path):
    bad = [None, b"", b"junk", stamp(1)[:2890], alerts.ztf(packed(1)), gzip.compress(stamp(1) * 99)]
    topic = mock.topic([stamp(0), *bad, stamp(2)])
    pipeline = fs.read(mock.url(topic, tmp_path), idle=IDLE, limits=fs.Limits(message=99_000))
    warnings = pipeline.run(out).warnings
    whys = ["tombstone", "empty", "expected a FITS", "ends", "#avro=", "99000 bytes"]
    for n, (warning, why) in enumerate(zip(warnings, whys, strict=True), 1):
        assert (warning.code, warning.source) == (
            "bad-file",
            f"kafka://{mock.address}/{topic}-0-{n}",
        )
        assert why in warning.message
    kept = [(out / f"quarantine/{topic}-0-{n}.bad").read_bytes() for n in range(3, 7)]
    assert (kept, len(names(out)), mock.committed(topic)) == (bad[2:], 6, [8])


@on_every_backend
def test_stamps_come_out_of_both_framings(backend, mock, out, tmp_path):
    (schema := tmp_path / "alert.avsc").write_text(json.dumps(alerts.RUBIN))
    records = [alerts.alert(each) for each in (packed(1), None, stamp(2))]
    several = alerts.container(alerts.RUBIN, records, codec="deflate")
    topic = mock.topic([alerts.rubin(stamp(0)), several, several[:-9], alerts.rubin(b"junk")])
    url = mock.url(topic, tmp_path, f"avro={alerts.RUBIN_FIELD}", f"schema={schema}")
    report = run_on(backend, fs.read(url, idle=IDLE), out)
    for n, name in enumerate(["0", "1", "1.3"]):
        assert (out / f"{topic}-0-{name}.fits").read_bytes() == stamp(n)
    assert [each.source[-1] for each in report.warnings] == ["1", "2", "3"]
    assert "null or empty in 1 of 3" in report.warnings[0].message
    assert mock.committed(topic) == [4]


def test_a_message_is_done_only_with_its_last_record(mock, tmp_path):
    topic = mock.topic([alerts.ztf(packed(0)), alerts.ztf(packed(1), packed(2))])
    with fs.read(mock.url(topic, tmp_path, f"avro={alerts.ZTF_FIELD}")).hdus() as hdus:
        next(hdu for hdu in hdus if hdu.header["SERIAL"] == 2)
    assert mock.committed(topic) == [1]


@pytest.mark.parametrize("options", [[], ["avro=cutoutDifference"]])
def test_a_mistyped_field_uses_nothing_up(options, mock, tmp_path):
    topic, told = mock.topic([alerts.ztf(packed(0))] * 2), []
    assert serials(mock.url(topic, tmp_path, *options), on_warning=told.append) == []
    assert (len(told), mock.committed(topic)) == (2, [0])


def test_the_shell_files_stamps_by_keyword_until_sigterm(mock, out, tmp_path):
    topic = mock.topic([alerts.ztf(packed(n)) for n in range(3)])
    url = mock.url(topic, tmp_path, f"avro={alerts.ZTF_FIELD}")
    arguments = "pipe", "--name", "{SERIAL}.fits", url, out, "checksum"
    with started(*arguments, stderr=subprocess.PIPE) as process:
        until(lambda: mock.committed(topic) == [3])
        process.terminate()
        assert (process.wait(60), process.stderr.read()) == (0, b"")
    assert names(out) == ["0.fits", "1.fits", "2.fits"]


@pytest.fixture
def nobody():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{unheard.getsockname()[1]}"


def test_a_broker_that_cannot_be_reached_is_reported(nobody):
    why = r"/t: no broker can be reached after 0.5 s \(.*refused"
    with pytest.raises(fs.TransportError, match=why):
        serials(f"kafka://{nobody}/t#group=g,timeout=0.5")
    with pytest.raises(fs.TransportError, match=why):
        fs.read(stamp(0)).run(f"kafka://{nobody}/t#timeout=0.5")


def test_an_outage_gets_one_warning_and_is_outlived(mock, tmp_path):
    topic, told = mock.topic([stamp(0)]), []

    def mend(warning):
        told.append(warning.code)
        if warning.code == "broker-down":
            mock.call("broker_set_up", 1)
            mock.send(topic, [stamp(1)])

    with fs.read(mock.url(topic, tmp_path), on_warning=mend).hdus() as hdus:
        next(hdus)
        mock.call("broker_set_down", 1)
        assert next(hdus).header["SERIAL"] == 1
    assert told.count("broker-down") == 1


def test_sigterm_does_not_wait_for_a_broker_that_has_gone(mock, out, tmp_path):
    url = mock.url(topic := mock.topic([stamp(0)]), tmp_path)
    with started("pipe", url, out, stderr=subprocess.PIPE) as process:
        until(lambda: mock.committed(topic) == [1])
        mock.call("broker_set_down", 1)
        assert b"broker-down" in process.stderr.readline()
        process.terminate()
        assert process.wait(30) == 0


@pytest.mark.parametrize("is_source", [True, False])
def test_a_refused_login_is_reported_without_its_secrets(is_source, mock, tmp_path):
    login = "security.protocol=sasl_plaintext\nsasl.mechanism=PLAIN\n"
    login += "sasl.username=leavitt\nsasl.password=hunter2\ndebug=all\n"
    url = mock.url(topic := mock.topic(), tmp_path, settings=login)
    sink = url.replace(f"group={topic},", "")
    done = cli("pipe", *([url, "-"] if is_source else ["-", sink]), stdin=stamp(0))
    [line] = done.stderr.decode().splitlines()
    assert done.returncode == 3 and "cannot log in" in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("code", "why"),
    [
        (KafkaError.UNKNOWN_TOPIC_OR_PART, "no such topic"),
        (KafkaError.TOPIC_AUTHORIZATION_FAILED, "access is denied"),
    ],
)
def test_a_topic_that_cannot_be_had_is_reported(code, why, mock, tmp_path):
    mock.call("topic_set_error", (topic := mock.topic()).encode(), code)
    with pytest.raises(fs.TransportError, match=why):
        serials(mock.url(topic, tmp_path))


def test_a_commit_that_fails_is_reported(mock, tmp_path):
    topic, told = mock.topic([stamp(0)]), []
    mock.refuse(brokers.OFFSET_COMMIT, *[KafkaError.INVALID_COMMIT_OFFSET_SIZE] * 999)
    assert serials(mock.url(topic, tmp_path), on_warning=told.append) == [0]
    assert [each.code for each in told] == ["not-committed"]


@pytest.mark.parametrize(
    ("rest", "settings", "why"),
    [
        ("me:hunter2@{}/t#group=g", "", "a login goes in the file"),
        ("{}/t?password=hunter2", "", "expected kafka://"),
        ("{}/t#group=g,sasl.password=hunter2", "", "its options are group, "),
        ("{}/t#group=g&password=hunter2", "", "commas"),
        ("{}#group=g", "", "expected kafka://"),
        ("{}/t", "", "#group=NAME is needed"),
        ("{}/t#group=g,timeout=0", "", "timeout takes"),
        ("{}/t#group=g,schema=s", "", "schema needs avro"),
        ("{}/t#group=g,config={}", "# login\n\nhunter2!", "line 3 is not NAME=VALUE"),
        ("{}/t#group=g,config={}", "hunter2==", "line 1: there is no such setting"),
        ("{}/t#group=g,config={}", "security.protocol=hunter2", "line 1: security.protocol cannot"),
        ("{}/t#group=g,config={}", "oauth_cb=hunter2", "conf"),
    ],
)
def test_mistakes_are_told_without_what_might_be_secret(rest, settings, why, nobody, tmp_path):
    (tmp_path / "conf").write_text(settings)
    with pytest.raises(fs.UsageError, match=why) as caught:
        serials("kafka://" + rest.format(nobody, tmp_path / "conf"))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_the_extra_is_named_if_it_is_missing(nobody):
    script = "import sys, fitsstream as fs; sys.modules['confluent_kafka'] = None;"
    script += f"fs.read('kafka://{nobody}/t#group=g').run('-')"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'fitsstream[kafka]'" in done.stderr


@on_every_backend
def test_the_sink_has_sent_what_is_done(backend, mock):
    topic, stage = mock.topic(), stages.where("N > 1") | stages.checksum()
    feed = Noting(file(1), file(2), look=lambda: len(mock.messages(topic)))
    report = run_on(backend, fs.read(feed, idle=IDLE) | stage, f"kafka://{mock.address}/{topic}")
    sent = [(each.headers(), each.value()) for each in mock.messages(topic)]
    assert sent == [([("name", f"f{n}".encode())], piped(file(n), stage)) for n in (1, 2)]
    assert (feed.heard, report.bytes) == ([(1, 1), (2, 2)], 2 * len(file(1)) - 2880)


def test_a_message_that_the_broker_refuses_is_not_done(mock):
    mock.refuse(brokers.PRODUCE, KafkaError.MSG_SIZE_TOO_LARGE)
    with pytest.raises(fs.LimitError, match=r"f1: cannot send it .* too large"):
        fs.read(feed := Noting(file(1)), idle=IDLE).run(f"kafka://{mock.address}/{mock.topic()}")
    assert feed.heard == []


def test_a_file_beyond_the_limit_is_refused_by_name(mock, tmp_path):
    (big := tmp_path / "big.fits").write_bytes(primary(axes=(10**6,), data=bytes(10**6)))
    url = f"kafka://{mock.address}/{(topic := mock.topic())}"
    with pytest.raises(fs.LimitError, match=r"big\.fits.*message\.max\.bytes is 1000000"):
        fs.read(stamp(0), big).run(url)
    (tmp_path / "conf").write_text(f"message.max.bytes={big.stat().st_size}")
    with pytest.raises(fs.LimitError, match=r"big\.fits"):  # its framing counts too
        fs.read(big).run(f"{url}#config={tmp_path / 'conf'}")
    (tmp_path / "conf").write_text("message.max.bytes=2000000\nqueue.buffering.max.messages=1")
    fs.read(big, stamp(1)).run(f"{url}#config={tmp_path / 'conf'}")
    assert [each.value() for each in mock.messages(topic)] == [stamp(0), big.read_bytes(), stamp(1)]


def test_the_example_tabulates_a_night(tmp_path):
    script = ROOT / "examples" / "alert_night.py"
    subprocess.run([sys.executable, script, tmp_path / "stamps.fits"], check=True, timeout=100)
    rows = fits.getdata(tmp_path / "stamps-000001.fits", "STAMPS", memmap=False)
    assert len(set(rows["ALERT"])) == len(rows) == 50
    assert abs(rows["MEDIAN"]).max() < 1 and abs(rows["NOISE"] - 10).max() < 1
    assert rows["PEAK"].min() > 60 and set(rows["BLANKS"]) == {0, 63}


def test_a_suffix_on_a_topic_means_nothing(mock):
    mock.call("topic_create", b"night.csv", 1, 1)
    assert cli("pipe", "-", f"kafka://{mock.address}/night.csv", stdin=stamp(0)).stderr == b""
    assert [each.value() for each in mock.messages("night.csv")] == [stamp(0)]
