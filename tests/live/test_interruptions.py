"""The live sources and Kafka's sink, stopped in mid-stream in every way, leave nothing behind."""

import os
import shutil
import socket
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import fitsstream as fs
from fitsstream import stages
from tests.live import alerts, brokers
from tests.live.peers import Server, blob
from tests.support.network import PATIENCE, frame, free_port, is_listening, until
from tests.support.stopping import READING, WRITING, in_data, leaving_nothing, nth, tripwire

pytestmark = pytest.mark.usefixtures("workplace")
A, B = frame(1), frame(2)


def talking(stack, connect, says):
    """A peer that says this, and then waits for the other end to go."""

    def talk():
        with suppress(OSError), connect() as sock:
            sock.sendall(says)
            while sock.recv(4096):
                pass

    (thread := threading.Thread(target=talk)).start()
    stack.callback(thread.join)


def reconnecting(stack):
    talking(stack, (server := stack.enter_context(Server().open())).accept, A + B[:9000])
    return fs.read(server.tcp)


def listening(stack):
    def connect():
        until(lambda: is_listening(port))
        return socket.create_connection(("127.0.0.1", port), PATIENCE)

    port = free_port()
    talking(stack, connect, A + B[:9000])
    return fs.read(f"tcp://127.0.0.1:{port}#listen,reconnect")


def camera(stack):
    talking(stack, (server := stack.enter_context(Server().open())).greet, blob(A) + blob(B)[:9000])
    return fs.read(server.indi)


def watched(stack, **options):
    os.makedirs("in/deep")
    stack.callback(shutil.rmtree, "in")
    for name, data in {"a.fits": A, "deep/b.fits": B}.items():
        Path("in", name).write_bytes(data)
    return fs.watch("in", **options)


SOURCES = {
    "reconnect": reconnecting,
    "listen": listening,
    "indi": camera,
    "watch": watched,
    "poll": partial(watched, poll=0.01),
}


def assert_only_records(folder):
    """A watch's record is meant to stay."""
    left = {each.name for each in Path(folder).rglob("*") if each.is_file()}
    assert not [name for name in left if not name.endswith(".sqlite")]
    shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("sink", ["out/a.fits", "done/"])
def test_a_source(name, sink):
    for way, stop in (WRITING if sink == "done/" else WRITING | READING).items():
        with leaving_nothing(way) as (stack, kept):
            source = SOURCES[name](stack)
            kept.append(stop(lambda trip, s=source: s | tripwire(trip, in_data, stall=True), sink))
        assert_only_records("done")


@pytest.mark.parametrize("name", SOURCES)
def test_a_source_before_a_stage_that_holds_its_files(name):
    for way, stop in WRITING.items():
        with leaving_nothing(way) as (stack, kept):
            source, wire = SOURCES[name](stack), partial(tripwire, when=nth(1, fs.FileEnd))
            kept.append(stop(lambda trip, s=source, w=wire: s | w(trip) | stages.stack(), "out/a"))


def native_threads():
    names = []
    for task in os.listdir("/proc/self/task"):
        with suppress(OSError):
            names.append(Path(f"/proc/self/task/{task}/comm").read_text())
    return sum(name.startswith("rdk:") for name in names)


@pytest.mark.parametrize("avro", [False, True])
def test_kafka_as_a_source_commits_nothing(avro, tmp_path):
    values = [alerts.ztf(alerts.packed(n)) if avro else alerts.stamp(n) for n in range(3)]
    before = native_threads()
    for way, stop in (WRITING | READING).items():
        # The broker's ends of the connections are this process's too.
        with leaving_nothing(way) as (stack, kept):
            mock = stack.enter_context(brokers.Mock())
            topic = mock.topic(values)
            source = fs.read(mock.url(topic, tmp_path, *[f"avro={alerts.ZTF_FIELD}"] * avro))
            kept.append(stop(lambda trip, s=source: s | tripwire(trip, in_data), "out/a.fits"))
            assert mock.committed(topic) == [0]
        until(lambda: native_threads() <= before)


def test_kafka_as_a_sink_is_sent_no_part_of_a_file():
    before = native_threads()
    for way, stop in WRITING.items():
        with leaving_nothing(way) as (stack, kept):
            mock = stack.enter_context(brokers.Mock())
            topic = mock.topic()
            wire = partial(tripwire, when=nth(2, fs.HDUEnd), stall=True)
            source, sink = fs.read(alerts.stamp(0) * 2), f"kafka://{mock.address}/{topic}"
            kept.append(stop(lambda trip, s=source, w=wire: s | w(trip), sink))
            assert [each.value() for each in mock.messages(topic)] in ([], [alerts.stamp(0)])
        until(lambda: native_threads() <= before)
