"""A folder that the first release wrote, and was killed in, opens whole.

The archive has that folder, `in`, beside the four files that were sent to it: 1 by PUT, then
again but cut; 2 by tus; 4,000 bytes of 3 by tus; and 3,500 bytes of 4 by PUT, until the kill.
"""

import json
import shutil
from pathlib import Path

import anyio
import pytest

from fitsstream.service import send
from tests.support.network import HTTP, Folder, curl, put, receiving, sha256

TUS = ("-H", "Tus-Resumable: 1.0.0")


@pytest.fixture
def sent(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("folder-of-first-release.zip"), tmp_path)
    return {n: (tmp_path / f"{n}.fits").read_bytes() for n in range(1, 5)}


def unfinished_record(tmp_path):
    [part] = tmp_path.glob("in/.fitsstream/uploads/*.part")
    return part.with_suffix(".json")


def test_its_files_receipts_and_quarantine_stand(sent, tmp_path):
    before = Folder(tmp_path / "in").log()
    [ended] = set(tmp_path.glob("in/.fitsstream/uploads/*.json")) - {unfinished_record(tmp_path)}
    with receiving(tmp_path / "in", HTTP) as site:
        listed = json.loads(curl(f"{site.url}/").body)["files"]
        assert {each["name"]: each["stored_sha256"] for each in listed} == {
            "night/1.fits": sha256(sent[1]),
            "2.fits": sha256(sent[2]),
        }
        assert curl(f"{site.url}/night/1.fits").body == sent[1]
        assert put(f"{site.url}/night/1.fits", sent[1]).json["status"] == "duplicate"
        receipt = curl("-I", *TUS, f"{site.url}/uploads/{ended.stem}").headers["fitsstream-receipt"]
        assert before[2].items() <= json.loads(receipt).items()
    assert site.log()[:3] == before
    assert [line["status"] for line in site.log()[3:]] == ["quarantined", "duplicate"]
    assert [data for data, _ in site.quarantined()] == [sent[1][:3000], sent[4][:3500]]


def test_send_resumes_its_upload(sent, tmp_path):
    with receiving(tmp_path / "in", HTTP) as site:
        anyio.run(lambda: send(tmp_path / "3.fits", to=site.url))
        metrics = curl(f"{site.url}/metrics").body
    assert b"received_bytes_total %d\n" % (len(sent[3]) - 4000) in metrics
    assert (site.files()["3.fits"], site.unfinished()) == (sent[3], 0)


@pytest.mark.parametrize("kept", [None, ("version", "name", "length")])
def test_a_record_may_lack_fields_and_have_others(kept, sent, tmp_path):
    record = json.loads((path := unfinished_record(tmp_path)).read_text())
    path.write_text(json.dumps({key: record[key] for key in kept or record} | {"later": [1]}))
    with receiving(tmp_path / "in", HTTP) as site:
        url = f"{site.url}/uploads/{path.stem}"
        assert curl("-I", *TUS, url).headers["upload-offset"] == "4000"
        fields = "-H", "Upload-Offset: 4000", "-H", "Content-Type: application/offset+octet-stream"
        reply = curl("-X", "PATCH", *TUS, *fields, "--data-binary", "@-", url, stdin=sent[3][4000:])
    assert (reply.status, site.files()["3.fits"]) == (204, sent[3])
