import os

import pytest

from fitsstream.runtime.pool import usable_cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="affinity is for Linux")
def test_only_the_cores_that_a_job_is_allowed_count(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
