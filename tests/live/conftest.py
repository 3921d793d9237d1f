from functools import partial

import pytest

from tests.live.peers import Server
from tests.support.backends import BACKENDS, run_on


@pytest.fixture(params=BACKENDS)
def run(request):
    """Runs a pipeline into a sink, in each way to wait."""
    return partial(run_on, request.param)


@pytest.fixture
def server():
    with Server() as server:
        yield server.open()
