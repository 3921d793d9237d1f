import random
import threading
import time

import pytest

from fitsstream.runtime.blocking import Runtime, drive
from fitsstream.runtime.driving import opened_runtime
from fitsstream.runtime.queue import Queue
from fitsstream.transports.base import CHUNK, ByteSource
from fitsstream.transports.buffering import read_ahead


async def hand_over(runtime):
    queue, loads = Queue(runtime, 3), []

    async def produce():
        for number in range(1, 3000):
            await queue.put(number)
            loads.append(queue.load)
        queue.end(KeyError("in its turn"))

    task, got = runtime.spawn(produce), []
    with pytest.raises(KeyError, match="in its turn"):
        while True:
            got.append(await queue.get())
    await task.stop()
    assert got == list(range(1, 3000)) and max(loads) < 3


class Numbered(ByteSource):
    """Each chunk starts with its own offset."""

    name, seekable, offset = "numbered", True, 0

    async def read(self):
        chunk, self.offset = self.offset.to_bytes(8).ljust(CHUNK // 2), self.offset + CHUNK // 2
        return chunk

    async def skip(self, count):
        self.offset += count
        return count


async def skip_about(runtime):
    chance, offset = random.Random(1), 0
    for depth in (1, 2, 3):
        async with read_ahead(Numbered(), runtime, depth) as source:
            offset = 0
            for _ in range(300):
                if chance.random() < 0.4:
                    offset += await source.skip(chance.randrange(3 * CHUNK))
                chunk = await source.read()
                assert int.from_bytes(chunk[:8]) == offset
                offset += len(chunk)


@pytest.mark.parametrize("exercise", [hand_over, skip_about])
def test_between_threads(exercise):
    drive(exercise(Runtime()))


@pytest.mark.anyio
@pytest.mark.parametrize("exercise", [hand_over, skip_about])
async def test_between_tasks(exercise):
    async with opened_runtime(loop=True) as runtime:
        await exercise(runtime)


def test_a_thread_that_is_stopped_ends_at_its_next_checkpoint():
    runtime, begun, steps = Runtime(), threading.Event(), []

    async def work():
        for step in range(10_000):
            begun.set()
            await runtime.checkpoint()
            steps.append(time.sleep(0.001) or step)

    task = runtime.spawn(work)
    assert begun.wait(20)
    drive(task.stop())
    assert len(steps) < 10_000
