"""sftp:// and ssh://: fsspec's file system, on a connection that is made as ssh would make it.

A session serves one user at a time, and then waits a little for the next.
"""

from __future__ import annotations

import atexit
import logging
import os
import posixpath
import socket
import threading
import time
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import paramiko
from fsspec.implementations.sftp import SFTPFileSystem

from fitsstream.core.errors import TransportError
from fitsstream.transports.net.known_hosts import KnownHost
from fitsstream.transports.net.sftp_files import Reading, Writing

_TIMEOUT = 60.0
_MOST_IDLE, _IDLE_SECONDS = 4, 10.0

_idle: list[tuple[float, Session]] = []
_lock = threading.Lock()

logging.getLogger("paramiko").addHandler(logging.NullHandler())  # or it prints tracebacks


def _settings(host: str) -> dict[str, Any]:
    path = os.path.expanduser("~/.ssh/config")
    try:
        return dict(paramiko.SSHConfig.from_path(path).lookup(host))
    except FileNotFoundError:
        return {}
    except paramiko.ConfigParseError as error:
        raise TransportError(f"{path} is not understood: {error}") from None


class _Policy:
    """paramiko is told of no keys, so it asks about each, before it sends any password."""

    def __init__(self, known: KnownHost) -> None:
        self._known = known

    def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
        self._known.check(key.get_name(), key.asbytes())

    def transport(self, link: Any, **options: Any) -> Any:
        if isinstance(link, socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transport = paramiko.Transport(link, **options)
        offer = transport.get_security_options()
        offer.key_types = sorted(offer.key_types, key=lambda each: not self._known.knows_kind(each))
        offer.ciphers = sorted(offer.ciphers, key=lambda each: "gcm" not in each)  # the fastest
        return transport


class Session(SFTPFileSystem):  # type: ignore[misc]
    cachable = False
    place: object = None

    def _connect(self) -> None:
        settings = _settings(self.host)
        keys = list(filter(os.path.exists, settings.get("identityfile", ())))
        options: dict[str, Any] = dict.fromkeys(
            ("timeout", "banner_timeout", "auth_timeout"), _TIMEOUT
        )
        options |= {"port": settings.get("port", 22), "username": settings.get("user")}
        options |= {"key_filename": keys} | self.ssh_kwargs
        host, port = str(settings.get("hostname", self.host)), int(options.pop("port"))
        policy = _Policy(KnownHost(host, port, settings))
        self.client = paramiko.SSHClient()
        self.client.set_missing_host_key_policy(policy)
        try:
            self.client.connect(host, port, transport_factory=policy.transport, **options)
            self.ftp = self.client.open_sftp()
            self.ftp.get_channel().settimeout(options["timeout"])
        except BaseException:
            self.client.close()
            raise

    def reading(self, path: str) -> Reading:
        return Reading(self.ftp, path)

    def writing(self, path: str, overwrite: bool) -> Writing:
        try:
            return Writing(self.ftp, path, overwrite)
        except FileNotFoundError:  # a store needs no folders made, and this passes for one
            self._make_folder(posixpath.dirname(path))
            return Writing(self.ftp, path, overwrite)

    def _make_folder(self, path: str) -> None:
        if path.strip("/") and not self.exists(path):
            self._make_folder(posixpath.dirname(path))
            try:
                self.ftp.mkdir(path)
            except OSError:
                if not self.isdir(path):  # another worker may have been first
                    raise

    def release(self, is_sound: bool) -> None:
        with _lock:
            if is_sound and len(_idle) < _MOST_IDLE:
                _idle.append((time.monotonic(), self))
                return
        self.close()

    def close(self) -> None:
        with suppress(OSError, EOFError):
            self.client.close()


def session_for(url: str) -> tuple[Session, str]:
    """A session that must be released, and the path."""
    given = SFTPFileSystem._get_kwargs_from_urls(url)
    given |= {key: unquote(given[key]) for key in ("username", "password") if key in given}
    path, place = Session._strip_protocol(url), (given, os.getpid(), os.path.expanduser("~"))
    with _lock:
        for since, session in list(_idle):
            is_fresh = time.monotonic() - since < _IDLE_SECONDS
            if not is_fresh or session.place == place:
                _idle.remove((since, session))
                if is_fresh and session.client.get_transport().is_active():
                    return session, path
                session.close()
    session = Session(**given)
    session.place = place
    return session, path


@atexit.register
def close_idle() -> None:
    with _lock:
        while _idle:
            _idle.pop()[1].close()
