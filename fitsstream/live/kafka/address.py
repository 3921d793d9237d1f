"""What a kafka:// URL says. It has no room for a secret, and errors repeat no part of it."""

from __future__ import annotations

import re
from typing import NamedTuple
from urllib.parse import unquote

from fitsstream.core.errors import UsageError

SOURCE_OPTIONS = ("group", "avro", "schema", "config", "timeout")
SINK_OPTIONS = ("config", "timeout")

_BROKER = r"(?:[\w.-]+|\[[\da-f:.]+\])(?::\d{1,5})?"
_FORM = re.compile(rf"kafka://({_BROKER}(?:,{_BROKER})*)/([\w.-]{{1,249}})/?", re.I | re.ASCII)
_ADVICE = "a login goes in the file of #config=FILE"


class Address(NamedTuple):
    brokers: str
    topic: str
    group: str | None = None
    avro: str | None = None
    schema: str | None = None
    config: str | None = None
    timeout: float = 60.0

    @property
    def name(self) -> str:
        return f"kafka://{self.brokers}/{self.topic}"


def parse(text: str, known: tuple[str, ...]) -> Address:
    url, _, listed = text.partition("#")
    if not (form := _FORM.fullmatch(url)):
        raise UsageError(f"expected kafka://HOST:PORT/TOPIC#OPTION=VALUE,...; {_ADVICE}")
    address, options = Address(form[1], form[2]), {}
    for item in filter(None, listed.split(",")):
        name, _, value = item.partition("=")
        if name not in known:
            takes = f"{', '.join(known)}, with commas between them"
            raise UsageError(f"its options are {takes}; {_ADVICE}", source=address.name)
        if not value or "\0" in unquote(value):
            raise UsageError(f"{name} takes a value", source=address.name)
        if re.search(r"[&#][\w.-]+=", value):
            raise UsageError("options have commas between them", source=address.name)
        options[name] = unquote(value)
    timeout = options.pop("timeout", str(address.timeout))
    if not re.fullmatch(r"\d*\.?\d+|inf", timeout) or not float(timeout):
        raise UsageError("timeout takes seconds above 0, or inf", source=address.name)
    if "schema" in options and "avro" not in options:
        raise UsageError("schema needs avro=FIELD, to say where the FITS is", source=address.name)
    return address._replace(timeout=float(timeout), **options)
