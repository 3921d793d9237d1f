"""A file of librdkafka's settings, whose values stay out of every message."""

from __future__ import annotations

import re

from fitsstream.core.errors import UsageError
from fitsstream.transports.text import read_text

_SECRET = re.compile(r"password|passphrase|secret|username|pem$|config$")


class Settings:
    def __init__(self, path: str | None) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self._lines: dict[str, int] = {}
        for number, line in enumerate(read_text(path).split("\n") if path else (), 1):
            if not (line := line.strip()) or line.startswith("#"):
                continue
            if not (form := re.fullmatch(r"([a-z][a-z\d._]*)\s*=\s*([^\0]*)", line)):
                raise UsageError(f"line {number} is not NAME=VALUE", source=path)
            self.values[form[1]], self._lines[form[1]] = form[2], number

    def scrubbed(self, text: str) -> str:
        """What the client or a broker said, without the secrets."""
        secrets = [value for name, value in self.values.items() if value and _SECRET.search(name)]
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return "".join(each if each.isprintable() else " " for each in text)

    def refusal(self, text: str) -> UsageError:
        """The client quotes a setting that it refuses, and any line might be a stray secret."""
        for name, number in self._lines.items():
            if text.startswith("No such") and f'"{name}"' in text:
                return UsageError(f"line {number}: there is no such setting", source=self.path)
            if f'"{name}"' in text:
                return UsageError(f"line {number}: {name} cannot have this value", source=self.path)
        text = re.sub(r'"[^"]*"', '"***"', self.scrubbed(text))
        return UsageError(f"the settings are refused: {text}", source=self.path)
