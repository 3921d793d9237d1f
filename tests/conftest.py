import gc
import os
import signal
import threading
from multiprocessing import resource_tracker

import pytest
from hypothesis import HealthCheck, settings

from fitsstream.runtime.system import WAITS_FOR_FIFOS, usable_cores

pytest_plugins = ["tests.support.drives", "tests.support.stopping"]  # for their fixtures

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["FITSSTREAM_DEBUG"] = "1"
# A shell's background job ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param


@pytest.fixture(scope="session", autouse=True)
def tracker():
    """multiprocessing keeps one pipe from its first use on, for which no test is to be blamed."""
    resource_tracker.ensure_running()


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """More than there are cores, since many tests wait for a peer, a disk or a timer."""
    return usable_cores() + 2


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through every module and test


def open_files():
    """The files and pipes that this process has open. Event loops keep sockets of their own."""
    found = set()
    for fd in os.listdir("/proc/self/fd") if os.path.isdir("/proc/self/fd") else ():
        try:
            found.add(os.readlink(f"/proc/self/fd/{fd}"))
        except OSError:
            continue
    return {name for name in found if name.startswith(("/", "pipe:"))}


def join_workers(but):
    for thread in threading.enumerate():
        if thread.name == "fitsstream worker" and thread not in but:
            thread.join(20)


@pytest.fixture(autouse=True)
def nothing_left_open():
    before, threads = open_files(), threading.enumerate()
    yield
    if open_files() - before:
        gc.collect()  # astropy's memory maps; a file of ours would raise ResourceWarning here
    if open_files() - before and not WAITS_FOR_FIFOS:
        join_workers(but=threads)  # one that was left on a pipe lets go when the other end has
    left_open = open_files() - before
    assert not left_open
