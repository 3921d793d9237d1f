"""Which server gets which credentials. A redirect never carries them to another."""

from __future__ import annotations

import base64
import netrc
import os
from functools import cached_property

import httpx


def _basic(user: str, password: str) -> str:
    pair = f"{user}:{password}".encode(errors="surrogateescape")
    return f"Basic {base64.b64encode(pair).decode()}"


class Logins:
    """The server that was named gets the URL's password, or else the token, or else .netrc's."""

    def __init__(self, home: httpx.URL, token: str | None) -> None:
        self.fault = ""
        """Why .netrc could not be used. It matters only if a server asks for a password."""
        self._home = home
        self._given = token and f"Bearer {token}"
        if home.userinfo:
            self._given = _basic(home.username, home.password)

    def authorization(self, url: httpx.URL) -> str | None:
        home = self._home
        same_ends = (url.scheme, url.port) == (home.scheme, home.port)
        secured = url.scheme == "https" and url.port is None and home.port is None
        if url.host == home.host:
            return (self._given or self._machines.get(url.host)) if same_ends or secured else None
        # Archives send their users to a host that logs them in, and that has its own entry.
        return self._machines.get(url.host) if url.scheme in ("https", home.scheme) else None

    @cached_property
    def _machines(self) -> dict[str, str]:
        """Without the `default` entry, which would go to whoever asks."""
        path = os.path.expanduser(os.environ.get("NETRC") or "~/.netrc")
        try:
            entries = netrc.netrc(path).hosts
        except FileNotFoundError:
            return {}
        except OSError as error:
            self.fault = f"{path} cannot be read: {error.strerror}"
        except (netrc.NetrcParseError, ValueError) as error:  # whose text may quote a password
            self.fault = f"{path} is not understood near line {getattr(error, 'lineno', 1)}"
        else:
            return {
                host.lower(): _basic(login, password or "")
                for host, (login, _, password) in entries.items()
                if host != "default"
            }
        return {}
