"""Folders to a receiver: what is passed over, what is refused, and the way through proxies."""

import gzip
import json
import os

import pytest

import fitsstream as fs
from fitsstream.service import Receiver, send
from fitsstream.service.sender import holdings
from tests.service.sites import manuals_location, nginx, plant, sent, tree
from tests.support import cli, ragged
from tests.support.network import HTTP, TCP, Folder, Proxy, frame, free_port, receiving, sha256

A, B, C = frame(1), frame(2), frame(3)
BIG = frame(4, 5_000_000)
NIGHT = {"a.fits": A, "late/b c#?%41.fits.gz": gzip.compress(B), "late/deep/é[1]": C}


@pytest.mark.anyio
async def test_a_folder_keeps_its_paths_and_all_else_in_it_is_named(tmp_path, caplog):
    others = {"log.txt": b"clouds", ".hidden.fits": A, "late/c.fits.part": C}
    night = plant(tmp_path / "night", NIGHT | others)
    (night / "link").symlink_to("late")
    async with Receiver(tmp_path / "in", HTTP) as receiver:
        first = await send(night, to=receiver.urls[0] + "/n%201")
        named = [each.getMessage().partition(":")[0] for each in caplog.records]
        again = await send(night, to=receiver.urls[0] + "/n%201/", on_receipt=pytest.fail)
    assert Folder(tmp_path / "in").files() == {f"n 1/{k}": v for k, v in NIGHT.items()}
    assert sorted(named) == sorted(str(night / name) for name in [*others, "link"])
    assert [(r.name, r.sha256, r.bytes) for r in again] == [
        (r.name, r.sha256, r.bytes) for r in first
    ]
    assert {each.status for each in again} == {"duplicate"}


def test_a_second_run_takes_a_few_requests_however_the_files_are_given(tmp_path, monkeypatch):
    monkeypatch.setattr(holdings, "_PAGE", 8)
    files = {f"{number}.fits": frame(number, 100) for number in range(20)}
    night = plant(tmp_path / "night", files)
    (tmp_path / "list").write_text("\n".join(str(night / name) for name in files))
    with (
        receiving(tmp_path / "in", HTTP, token="t", stages=fs.stages.set(SITE="base")) as site,
        nginx(tmp_path / "nginx", manuals_location(site.url)) as front,
    ):
        sent(night, to=front.url + "night/", token="t")
        for sources in ([night], [f"{night}/*.fits"], [f"@{tmp_path}/list"], night.iterdir()):
            front.requests()
            assert len(sent(*sources, to=front.url + "night/", token="t")) == 20
            assert 2 <= len(requests := front.requests()) <= 4
            assert requests[1:] == ["GET 200"] * len(requests[1:])
        with pytest.raises(fs.TransportError, match="401"):
            sent(night, to=front.url, token="wrong")
    assert sorted(site.files()) == sorted(f"night/{name}" for name in files)
    assert len(site.log()) == 20


def test_bad_files_stop_no_others_and_nothing_is_overwritten(tmp_path):
    bad = {"cut.fits": A[:9000], "other.fits": B, "quarantine/a.fits": A, "open.fits": A}
    night = plant(tmp_path / "night", NIGHT | bad)
    (night / "gone.fits").symlink_to("nowhere")
    plant(tmp_path / "in", {"other.fits": C})
    with receiving(tmp_path / "in", HTTP) as site, open(night / "open.fits", "ab"):
        done = cli("send", night, f"{tmp_path}/*.none", site.url)
    said = done.stderr.decode()
    assert done.returncode == 3
    assert site.files() == NIGHT | {"other.fits": C}
    assert sorted(json.loads(line)["name"] for line in done.stdout.splitlines()) == sorted(NIGHT)
    for words in ("other.fits exists, with other", "cut.fits: refused", "reserved", "gone.fits"):
        assert words in said
    assert "open.fits: not sent, as it is still open" in said and "no file matches" in said
    assert "3 sent (" in said and "MB/s), 0 there already, 6 failed" in said
    assert len(site.quarantined()) == 1  # the file that differs was not sent at all


def test_a_file_that_grows_while_it_is_sent_gets_no_name(tmp_path):
    path = plant(tmp_path, {"a.fits": BIG}) / "a.fits"

    def grow(done, total):
        if done and path.stat().st_size == len(BIG):
            with open(path, "ab") as file:
                file.write(A[2880:])

    with receiving(tmp_path / "in", HTTP) as site, pytest.raises(fs.FitsError, match="changed"):
        sent(path, to=site.url, on_progress=grow)
    assert site.files() == {}


def test_a_receiver_that_is_down_is_given_up_once(tmp_path, caplog):
    night = plant(tmp_path, {f"{number}.fits": A for number in range(6)})
    for sources in ([night], list(night.iterdir())):
        caplog.clear()
        with pytest.raises(fs.TransportError, match="cannot connect") as caught:
            sent(*sources, to=f"http://:{free_port()}#retries=1", parallel=1)
        assert "not tried" in caught.value.__notes__[-1]
        assert caplog.text.count("trying again") == 1


def test_a_folder_goes_over_a_bare_socket_through_stages(tmp_path):
    with receiving(tmp_path / "in", TCP, name="{SITE}{FRAME}.fits") as site:
        sent(plant(tmp_path / "night", NIGHT), to=site.url, then=fs.stages.set(SITE="s"))
    assert list(site.files()) == ["s1.fits", "s2.fits", "s3.fits"]


def test_plain_bytes_under_a_packed_name_are_warned_of(tmp_path, caplog):
    plant(tmp_path, {"plain": A, "packed": gzip.compress(A)})
    with receiving(tmp_path / "in", HTTP) as site:
        for number, source in enumerate([tmp_path / "plain", [A], tmp_path / "packed"]):
            sent(source, to=f"{site.url}/{number}.fits.gz")
    assert [each.getMessage()[:9] for each in caplog.records] == ["0.fits.gz", "1.fits.gz"]


@pytest.mark.parametrize("kind", ["file", "stream"])
def test_a_flipped_byte_costs_a_part(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("fitsstream.service.sender.outgoing._STREAM_REQUEST", 1 << 21)
    path = plant(tmp_path, {"big.fits": BIG}) / "big.fits"
    with receiving(tmp_path / "in", HTTP) as site, Proxy(site.url, [(3_500_000, "flip")]) as proxy:
        sent(path if kind == "file" else ragged(BIG, most=300_000), to=f"{proxy.url}/big.fits")
    assert (site.files(), site.quarantined(), proxy.faults) == ({"big.fits": BIG}, [], [])
    assert len(BIG) < proxy.passed < len(BIG) + 1_100_000


# Such a receiver lists nothing, has no extensions, and gives a Location from its own root.
AS_OF_OLD = """
    if ($request_method ~ GET|OPTIONS) { return 400; }
    absolute_redirect off;
    proxy_redirect ~uploads/(.*) /uploads/$1;
"""


@pytest.mark.parametrize(
    ("limit", "more"), [("1m", ""), ("10k", ""), ("1m", AS_OF_OLD)], ids=["1m", "10k", "old"]
)
def test_through_nginx_on_a_sub_path_with_a_body_limit(limit, more, tmp_path):
    data = frame(5, 9_000_000 if limit == "1m" else 100_000)
    night = plant(tmp_path / "night", NIGHT | {"big.fits": data})
    with receiving(tmp_path / "in", HTTP) as site:
        block = f"proxy_pass {site.url}/; client_max_body_size {limit}; {more}"
        with nginx(tmp_path / "nginx", f"location /ingest/ {{ {block} }}") as front:
            sent(night, to=front.url + "x/y/")
            assert any(each.endswith(" 413") for each in front.requests())
            sent(night, to=front.url + "x/y/")
            sent([data], to=front.url + "one.fits")
            [unnamed] = sent([A], to=front.url)
            with pytest.raises(ValueError, match="a stream needs a file's name"):
                sent([A], to=front.url + "x/")
    wanted = {f"x/y/{name}": each for name, each in tree(night).items()}
    assert site.files() == wanted | {"one.fits": data, unnamed.name: A}
    assert len(site.log()) == 6


def test_the_receivers_own_limit_is_not_taken_for_a_proxys(tmp_path):
    with (
        receiving(tmp_path, HTTP, max_size=100_000) as site,
        Proxy(site.url) as proxy,
        pytest.raises(fs.LimitError, match="over the limit"),
    ):
        sent([BIG], to=proxy.url + "/a.fits")
    assert proxy.passed <= len(BIG)


def test_only_what_the_receiver_has_stored_is_removed(tmp_path):
    stays = {"cut.fits": A[:9000], "other.fits": B, "log.txt": b"x", "unwanted.fits": frame(9)}
    night = plant(tmp_path / "night", NIGHT | stays)
    plant(tmp_path / "in", {"other.fits": C, "a.fits": A})
    os.link(night / "a.fits", night / "twin.fits")
    with receiving(tmp_path / "in", HTTP, stages=fs.stages.keep("FRAME < 9")) as site:
        with pytest.raises(fs.TransportError, match="other bytes"):
            sent(night, to=site.url, remove_sent=True)
        assert sent(night / "late", to=site.url, remove_sent=True) == []
    assert tree(night) == stays
    assert sorted(site.files()) == sorted([*NIGHT, "other.fits", "twin.fits"])


@pytest.mark.parametrize("how", ["rewritten", "replaced", "opened"])
def test_a_file_that_changes_after_its_receipt_stays(how, tmp_path):
    night = plant(tmp_path / "night", {"a.fits": A})
    path, held = night / "a.fits", []

    def meddle(receipt):
        before = path.stat()
        if how == "opened":
            held.append(open(path, "ab"))  # noqa: SIM115
        elif how == "replaced":
            os.replace(plant(tmp_path, {"new": B}) / "new", path)
        else:
            path.write_bytes(B)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    with receiving(tmp_path / "in", HTTP) as site, pytest.raises(fs.FitsError, match="not removed"):
        sent(night, to=site.url, remove_sent=True, on_receipt=meddle)
    for file in held:
        file.close()
    assert tree(night) == {"a.fits": A if how == "opened" else B}


def test_a_receivers_folder_may_be_emptied_into_another_but_not_into_itself(tmp_path):
    with receiving(tmp_path / "relay", HTTP) as relay, receiving(tmp_path / "far", HTTP) as far:
        sent(plant(tmp_path / "night", NIGHT), to=relay.url)
        with pytest.raises(fs.TransportError, match="the receiver's own copy"):
            sent(relay.path, to=relay.url, remove_sent=True)
        assert relay.files() == NIGHT
        receipts = sent(relay.path, to=far.url, remove_sent=True)
    assert (relay.files(), far.files()) == ({}, NIGHT)
    assert {each.sha256 for each in receipts} == set(map(sha256, NIGHT.values()))


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (".", {"to": "tcp://:1", "remove_sent": True}, "needs HTTP"),
        ("-", {"remove_sent": True}, "only for whole files"),
        ("a.fits[1]", {"remove_sent": True}, "only for whole files"),
        (".", {"idle": 1}, "for --watch"),
        (".", {"strict": True}, "for --then"),
        ([A], {"watch": True}, "one folder"),
        (".", {"watch": True, "to": "http://:1/a.fits"}, "ends in /"),
    ],
)
def test_what_cannot_be_is_refused_before_any_request(source, options, words):
    with pytest.raises(ValueError, match=words):
        sent(source, **{"to": f"http://:{free_port()}#retries=0"} | options)
