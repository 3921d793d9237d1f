"""The ways to stop a pipeline in mid-stream, and the count of what it leaves behind."""

import asyncio
import gc
import os
import signal
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import anyio
import pytest

import fitsstream as fs
from fitsstream.runtime import blocking as runtime
from fitsstream.runtime import looped
from fitsstream.stream import spool
from fitsstream.stream.stage import builtin, stage
from tests.support.network import PATIENCE


class Boom(Exception):
    pass


@builtin
@stage
async def tripwire(events, trip, when, stall=False):
    """Calls `trip` before the first event for which `when` holds."""
    async for event in events:
        if trip is not None and when(event):
            trip, _ = None, trip()
            if stall:  # so that a cancellation arrives just here
                await events._context.runtime.sleep(PATIENCE)
        yield event


def in_data(event):
    return isinstance(event, fs.DataEvent)


def nth(number, kind=object):
    seen = iter(range(1, 1 << 30))
    return lambda event: isinstance(event, kind) and next(seen) == number


# The ways to stop. Each takes a function from a trip to a pipeline, and a sink. It returns what
# was raised, whose frames keep anything that was not closed from being collected.


def on_loop(backend, main, *args):
    async def watched():
        before = {task.id for task in anyio.get_running_tasks()}
        raised = await main(*args)
        assert {task.id for task in anyio.get_running_tasks()} <= before
        return raised

    return anyio.run(watched, backend=backend)


def boom():
    raise Boom


def written(pipeline, sink):
    return pipeline.tee(*sink) if isinstance(sink, tuple) else pipeline.write(sink)


async def fail(make, sink, error=Boom):
    with pytest.raises(error) as caught:
        await written(make(boom), sink)
    return caught


async def cancel(make, sink):
    with anyio.CancelScope() as scope:
        try:
            await written(make(scope.cancel), sink)
        except BaseException as error:
            raised = error
            raise
    assert scope.cancelled_caught
    return raised


async def cancel_task(make, sink):
    task = asyncio.ensure_future(written(make(lambda: task.cancel()), sink))
    with pytest.raises(asyncio.CancelledError) as caught:
        await task
    return caught


def fail_run(make, sink, error=Boom):
    with pytest.raises(error) as caught:
        make(boom).run(sink)
    return caught


def interrupt_run(make, sink):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            make(partial(signal.raise_signal, signal.SIGINT)).run(sink)
    finally:
        signal.signal(signal.SIGINT, before)
    return caught


def leave_hdus(make, sink):
    with make(None).hdus() as hdus:
        batches = next(hdu for hdu in hdus if hdu.index or hdu.layout.size).batches()
        next(batches)
    return hdus, batches


async def fail_in_hdus(make, sink):
    with pytest.raises(Boom) as caught:
        async with make(None).hdus() as hdus:
            async for hdu in hdus:
                async for _ in hdu.batches():
                    boom()
    return caught


FAILURES = {
    "fail on asyncio": partial(on_loop, "asyncio", fail),
    "fail on trio": partial(on_loop, "trio", fail),
    "fail in run": fail_run,
}
WRITING = FAILURES | {
    "cancel on asyncio": partial(on_loop, "asyncio", cancel),
    "cancel on trio": partial(on_loop, "trio", cancel),
    "cancel an asyncio task": partial(on_loop, "asyncio", cancel_task),
    "Ctrl-C in run": interrupt_run,
}
READING = {
    "leave hdus": leave_hdus,
    "fail in hdus on asyncio": partial(on_loop, "asyncio", fail_in_hdus),
    "fail in hdus on trio": partial(on_loop, "trio", fail_in_hdus),
}


def held():
    """Descriptors, and threads other than those that the event loops keep for the tests' calls."""
    found = set()
    for fd in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            found.add((fd, os.readlink(f"/proc/self/fd/{fd}")))
    pooled = ("AnyIO worker", "Trio", "asyncio_")
    # While one of trio's is in a call, it is named "FUNCTION from TASK".
    others = (each for each in threading.enumerate() if " from " not in each.name)
    return found | {each for each in others if not each.name.startswith(pooled)}


@contextmanager
def leaving_nothing(way):
    """Gives a stack for peers, which ends before the count, and a list for what was raised."""
    before, kept = held(), []
    try:
        with ExitStack() as stack:
            yield stack, kept
        left = held() - before
        assert not left
        assert os.listdir("out") == []
    except BaseException as error:
        error.add_note(f"stopped by: {way}")
        raise


def set_grace(monkeypatch, seconds):
    for module in (runtime, looped):
        monkeypatch.setattr(module, "GRACE", seconds)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """Every spool takes a file, no collector tidies up, and a busy machine is waited for."""
    if not os.path.isdir("/proc/self/fd"):
        pytest.skip("descriptors are counted through /proc")
    monkeypatch.chdir(tmp_path)
    os.mkdir("out")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "out"))
    monkeypatch.setattr(spool, "IN_MEMORY", 0)
    set_grace(monkeypatch, PATIENCE)
    gc.disable()
    yield
    gc.enable()
