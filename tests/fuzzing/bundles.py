"""Bundles of files, and the replies to them."""

from fitsstream.service import Receipt, bundle_format
from fitsstream.service.bundle_format import Answer, Member
from tests.fuzzing import mutations as mutate
from tests.support import ragged

_WORDS = b'[ ] { } " , : null true -1 1e9 0.5 99999999999 \\ud800 \xff "bytes" "receipt"'.split()


def damaged(rng):
    members = [Member(f"a/{size}", size, "0" * 64) for size in (3, 0, 5)]
    answers = [None, Answer(201, Receipt(status="stored", time="")), Answer(400, error="no")]
    bundle, reply = bundle_format.list_of(members) + b"one\nmore", bundle_format.reply_of(answers)
    data = rng.choice([bundle, reply.encode()])
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice([*_WORDS, b"\n"]) + data[at + rng.choice([0, 1, 4, 40]) :]
    return mutate.raw(rng, data) if rng.random() < 0.2 else data


def unbundle(data, seed):
    bundle_format.answers_in(data, 3)
    unbundler, files = bundle_format.Unbundler(), {}
    for chunk in ragged(data, seed):
        for number, piece in unbundler.feed(bytes(chunk)):
            files[number] = files.get(number, b"") + piece
    unbundler.close()
    assert [*map(len, files.values())] == [each.bytes for each in unbundler.members]
    assert b"".join(files.values()) == data.partition(b"\n")[2]
