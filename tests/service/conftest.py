import pytest

from fitsstream.transports.net import webclient


@pytest.fixture(autouse=True)
def brisk(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(webclient, "_FIRST_PAUSE", 0.01)
    monkeypatch.delenv("FITSSTREAM_TOKEN", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
