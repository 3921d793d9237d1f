import pytest

from fitsstream.transports.net import webclient


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(webclient, "_FIRST_PAUSE", 0.01)
    monkeypatch.delenv("FITSSTREAM_TOKEN", raising=False)
