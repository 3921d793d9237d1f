"""Whether an SSH server's key is known, by the rules of sshd(8), "SSH_KNOWN_HOSTS FILE FORMAT"."""

from __future__ import annotations

import base64
import hashlib
import hmac
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from fitsstream.core.errors import TransportError

_FILES = {
    "userknownhostsfile": "~/.ssh/known_hosts ~/.ssh/known_hosts2",
    "globalknownhostsfile": "/etc/ssh/ssh_known_hosts /etc/ssh/ssh_known_hosts2",
}
_LENIENT = ("no", "off", "false", "accept-new")


class Line(NamedTuple):
    marker: str
    kind: str
    key: bytes
    place: str


def is_for(patterns: str, host: str) -> bool:
    if patterns.startswith("|1|"):
        salt, digest = map(base64.b64decode, patterns[3:].split("|"))
        return hmac.digest(salt, host.encode(), "sha1") == digest

    def fits(pattern: str) -> bool:
        wild = re.escape(pattern.lstrip("!")).replace(r"\*", ".*").replace(r"\?", ".")
        return re.fullmatch(wild, host) is not None

    found = list(filter(fits, patterns.lower().split(",")))
    return bool(found) and not any(each.startswith("!") for each in found)


def _lines(path: str, host: str) -> Iterator[Line]:
    """As in ssh, a file or a line that cannot be read vouches for nobody."""
    with suppress(OSError), open(path, errors="replace") as file:
        for number, text in enumerate(file, 1):
            words = text.split()
            marker = words.pop(0) if words and words[0].startswith("@") else ""
            with suppress(ValueError):
                patterns, kind, key = words[:3]
                if not patterns.startswith("#") and is_for(patterns, host):
                    yield Line(marker, kind, base64.b64decode(key), f"{path}, line {number}")


def _paths(listed: str) -> list[str]:
    words = (word.strip('"') for word in re.findall(r'"[^"]*"|\S+', listed))
    return [os.path.expanduser(word.replace("%d", "~")) for word in words if word != "none"]


class KnownHost:
    """`settings` are those of ssh's configuration for this host, with names in lower case."""

    def __init__(self, host: str, port: int, settings: Mapping[str, str]) -> None:
        plain = host if port == 22 else f"[{host}]:{port}"
        self._name = settings.get("hostkeyalias", plain).lower()
        self._command = f"ssh {f'-p {port} ' * (port != 22)}{host}"
        self._takes_new = settings.get("stricthostkeychecking", "").lower() in _LENIENT
        self._own, shared = (_paths(settings.get(*each)) for each in _FILES.items())
        self._paths = self._own + shared
        self._lines = self._about(self._name)
        if self._name == plain.lower() and all(each.marker for each in self._lines):
            self._portless = self._about(host.lower())  # which ssh tries next
        else:
            self._portless = []

    def _about(self, name: str) -> list[Line]:
        return [line for path in self._paths for line in _lines(path, name)]

    def knows_kind(self, algorithm: str) -> bool:
        kind = "ssh-rsa" if algorithm.startswith("rsa-") else algorithm
        return any(each.kind == kind and not each.marker for each in self._lines + self._portless)

    def check(self, kind: str, key: bytes) -> None:
        digest = base64.b64encode(hashlib.sha256(key).digest()).decode().rstrip("=")
        what = f"the host key of {self._name} ({kind} SHA256:{digest})"
        same = {each.marker: each for each in self._lines + self._portless if each.key == key}
        if "@revoked" in same:
            raise TransportError(f"{what} is revoked in {same['@revoked'].place}")
        if "" in same:
            return
        if others := [each for each in self._lines if not each.marker]:
            danger = "the key has changed, or another machine is posing as that one"
            raise TransportError(f"{what} is not the one in {others[-1].place}: {danger}")
        if not self._takes_new:
            advice = f"check it and accept it once with `{self._command}`"
            if any(each.marker == "@cert-authority" for each in self._lines):
                advice = "host certificates are not supported, so the key needs a line of its own"
            raise TransportError(f"{what} is not in known_hosts; {advice}")
        for path in self._own[:1]:
            with suppress(OSError):  # ssh goes on, too
                os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
                with open(path, "a+b") as file:
                    file.seek(max(0, file.tell() - 1))
                    start = b"\n" * (file.read(1) not in (b"", b"\n"))
                    file.write(
                        start + f"{self._name} {kind} ".encode() + base64.b64encode(key) + b"\n"
                    )
