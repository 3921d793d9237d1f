import os
import signal
import threading

import anyio
import pytest

from fitsstream.runtime import pool
from fitsstream.runtime.looped import offload
from fitsstream.runtime.pool import CALLS, Lane
from fitsstream.runtime.system import usable_cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity is for Linux")
def test_only_the_cores_that_a_job_is_allowed_count(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def workers():
    return {each for each in threading.enumerate() if each.name == "fitsstream worker"}


def test_a_lane_limits_its_jobs_and_starts_them_in_order():
    lane, gate, begun = Lane(2), threading.Event(), []
    with pool.in_use:
        jobs = [
            lane.submit(lambda n: begun.append(n) or (gate.wait(20) and n), n) for n in range(6)
        ]
        assert jobs[4].withdraw() and not jobs[0].withdraw()
        assert Lane().submit(lambda: "not held up").result() == "not held up"
        assert len(begun) <= 2
        gate.set()
        assert [job.result() for job in jobs if job is not jobs[4]] == [0, 1, 2, 3, 5]
    assert sorted(begun) == [0, 1, 2, 3, 5]


def test_threads_are_shared_while_in_use_and_gone_afterwards():
    before = workers()
    with pool.in_use:
        assert len({Lane().submit(threading.get_ident).result() for _ in range(50)}) == 1
        with pytest.raises(ZeroDivisionError):
            Lane().submit(divmod, 1, 0).result()
    assert workers() <= before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own():
    with pool.in_use:
        CALLS.submit(int).result()
        if not (child := os.fork()):
            signal.alarm(20)
            os._exit(CALLS.submit(int, 7).result())
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


@pytest.mark.anyio
async def test_a_function_on_the_pool_can_run_an_event_loop_of_its_own():
    async def answer():
        return 42

    assert await offload(anyio.run, answer) == 42
