from types import SimpleNamespace

import pytest
from serial.urlhandler import protocol_socket


@pytest.fixture(autouse=True)
def no_pause_after_closing(monkeypatch):
    """pyserial sleeps 0.3 s after it closes a socket, for slow servers. The emulators need no such time."""
    monkeypatch.setattr(protocol_socket, "time", SimpleNamespace(sleep=lambda _: None))
