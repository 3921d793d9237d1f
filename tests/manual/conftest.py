import pytest

from tests.manual.blocks import make_demo


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """What `make demo` leaves. Tests work in copies."""
    return make_demo(tmp_path_factory.mktemp("demo"))
