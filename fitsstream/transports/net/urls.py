"""Network addresses. Their options follow a `#`, the one part of a URL that no server is sent."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote, urlsplit

from fitsstream.core.errors import UsageError
from fitsstream.core.privacy import shown as shown
from fitsstream.core.privacy import without_login
from fitsstream.transports.text import read_text

LOOPBACK = "127.0.0.1"

_TLS = ("cert", "key", "ca")
_HTTP = ("timeout", "retries", "token-file", *_TLS)  # http may redirect to https
_OPTIONS = {
    "tcp": ("listen", "timeout", "reconnect"),
    "unix": ("listen", "timeout", "reconnect"),
    "tls": ("listen", "timeout", "reconnect", *_TLS),
    "http": _HTTP,
    "https": _HTTP,
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Address:
    scheme: str
    url: str
    """Without its options."""
    host: str = ""
    port: int = 0
    path: str = ""
    listen: bool = False
    reconnect: bool = False
    timeout: float = 60.0
    has_timeout: bool = False
    """Whether the URL gave it."""
    retries: int = 8
    cert: str | None = None
    key: str | None = None
    ca: str | None = None
    token_file: str | None = None

    @property
    def name(self) -> str:
        return shown(self.url)

    @property
    def is_http(self) -> bool:
        return self.scheme in ("http", "https")

    @property
    def is_tls(self) -> bool:
        return self.scheme in ("tls", "https")


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_address(text: str, is_live: bool = False) -> Address:
    url, _, listed = text.partition("#")
    scheme, _, rest = url.partition("://")
    address = Address(scheme=scheme.lower(), url=url)
    try:
        if address.scheme not in _OPTIONS:
            raise ValueError(f"expected a URL that starts with {'://, '.join(_OPTIONS)}://")
        if re.search("[/?#]", text[len(scheme) + 3 :].removesuffix(_after_login(text))):
            raise ValueError("in a password, write / as %2F, ? as %3F and # as %23")
        options = dict(_option(item, address.scheme) for item in listed.split(",") if item)
        options["has_timeout"] = "timeout" in options
        if "reconnect" in options and not is_live:
            raise ValueError("reconnect is for the source of a pipeline")
        if "?" in rest and not address.is_http:
            raise ValueError("options follow a #, as in tcp://:9000#listen")
        if address.scheme == "unix":
            if not rest:
                raise ValueError("expected a path, as in unix:///run/camera.sock")
            return replace(address, path=unquote(rest), **options)
        parts = urlsplit(url)
        port = {"http": 80, "https": 443}.get(address.scheme) if parts.port is None else parts.port
        if port is None or (parts.path.strip("/") and not address.is_http):
            raise ValueError(f"expected {address.scheme}://HOST:PORT")
    except ValueError as error:
        raise UsageError(str(error), source=shown(text)) from None
    if not parts.hostname:
        url = parts._replace(netloc=authority(LOOPBACK, port)).geturl()
    host = parts.hostname or LOOPBACK
    return replace(address, url=url, host=host, port=port, path=unquote(parts.path), **options)


def _after_login(url: str) -> str:
    return without_login(url).partition("://")[2]


def _option(item: str, scheme: str) -> tuple[str, Any]:
    name, _, value = item.partition("=")
    if name not in _OPTIONS[scheme]:
        raise ValueError(f"no option {name!r}; {scheme}:// takes {', '.join(_OPTIONS[scheme])}")
    if (name in ("listen", "reconnect")) == bool(value):
        raise ValueError(f"{name} takes {'no' if value else 'a'} value")
    if name == "timeout":
        if not re.fullmatch(r"\d*\.?\d+|inf", value) or not float(value):
            raise ValueError(f"timeout is {value!r}, expected seconds above 0, or inf")
        return name, float(value)
    if name == "retries":
        if not value.isdecimal():
            raise ValueError(f"retries is {value!r}, expected a whole number")
        return name, int(value)
    return name.replace("-", "_"), unquote(value) or True


def read_token(path: str) -> str:
    return checked_token(read_text(path).strip(), path)


def checked_token(token: str, source: str | None = None) -> str:
    if not re.fullmatch("[!-~]+", token):
        raise UsageError("a token is one word of printable ASCII", source=source)
    return token
