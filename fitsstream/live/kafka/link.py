"""What a source and a sink share: making a client, watching its connection, and closing it.

librdkafka tries again for ever and says so only in its log. Here a first failure to log in ends
the run, and an outage gets one warning.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Mapping
from typing import Any

from fitsstream.core.errors import FitsWarning, TransportError, needs_extra
from fitsstream.live.kafka.address import Address
from fitsstream.live.kafka.settings import Settings
from fitsstream.runtime.pool import Lane
from fitsstream.stream.context import Context

with needs_extra("kafka", "kafka://"):
    import confluent_kafka as kafka

__all__ = ["Code", "Link", "kafka"]

Code = kafka.KafkaError

# Seconds that get no warning: after an error, with no answer at all, and with a broker that is up.
_HICCUP, _SILENCE, _SLOW = 2.0, 10.0, 60.0
_FAREWELL = 10.0  # seconds for which a client may take to close
_DEFAULTS = {"client.id": "fitsstream", "socket.keepalive.enable": True}
_LOGS = ("debug", "logger")
_REFUSALS = (Code._AUTHENTICATION, Code._SSL, Code.SASL_AUTHENTICATION_FAILED)


class Link:
    """The client calls back within its `poll`, which may be on a thread. Callbacks only note."""

    def __init__(self, address: Address, context: Context) -> None:
        self.settings = Settings(address.config)
        self.is_up = False
        self.steady_at = 0.0
        """When, on the wall clock, the client's statistics last had its group settled."""
        self._address, self._context = address, context
        self._has_been_up = self._has_warned = False
        self._trouble: str | None = None
        self._failure: TransportError | None = None
        self._waited = 0.0

    def client(self, kind: Any, defaults: Mapping[str, object], fixed: Mapping[str, object]) -> Any:
        """The file's settings go over `defaults`, and `fixed` over those."""
        given = {name: value for name, value in self.settings.values.items() if name not in _LOGS}
        given.pop("metadata.broker.list", None)
        ours = {
            "bootstrap.servers": self._address.brokers,
            "log_level": 0,
            "error_cb": self.note,
            "stats_cb": self._on_statistics,
            "statistics.interval.ms": 1000,
        }
        try:
            return kind({**_DEFAULTS, **defaults, **given, **fixed, **ours})
        except kafka.KafkaException as error:
            text = error.args[0].str()
        except (TypeError, ValueError) as error:
            text = str(error)
        raise self.settings.refusal(text)  # out here, it has no context that holds the value

    def said(self, error: Any) -> str:
        return self.settings.scrubbed(error.str())

    def warn(self, code: str, message: str) -> None:
        self._context.tell(FitsWarning(code, message, self._address.name))

    def note(self, error: Any) -> None:
        """An error that belongs to no message."""
        if error.fatal():
            self.fail(f"the client has given up: {self.said(error)}")
        elif error.code() in _REFUSALS and not self._has_been_up:
            self.fail(f"cannot log in: {self.said(error)}")
        elif error.code() == Code._ALL_BROKERS_DOWN:
            self.is_up, self._trouble = False, self._trouble or self.said(error)
        else:
            self._trouble = self.said(error)

    def fail(self, message: str) -> None:
        self._failure = self._failure or TransportError(message, source=self._address.name)

    def _on_statistics(self, text: str) -> None:
        statistics = json.loads(text)
        brokers = [each for each in statistics["brokers"].values() if each["source"] != "internal"]
        self.is_up = any(each["state"] == "UP" for each in brokers)
        if statistics.get("cgrp", {}).get("join_state") == "steady":
            self.steady_at = statistics["time"]
        self._has_been_up |= self.is_up

    def progressed(self) -> None:
        """The broker has been heard from."""
        self.is_up = self._has_been_up = True
        self._waited, self._trouble, self._has_warned = 0.0, None, False

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def waited(self, seconds: float, missing: str, may_end: bool) -> None:
        """Count time in which `missing` was true. With `may_end`, the timeout ends the run."""
        self._waited += seconds
        timeout, reason = self._address.timeout, f" ({self._trouble})" if self._trouble else ""
        what = missing if self.is_up else "no broker can be reached"
        if self._waited > timeout and (may_end or not self._has_been_up):
            advice = "" if self.is_up else "; check the address, and any TLS or login it wants"
            self.fail(f"{what} after {timeout:g} s{reason}{advice}")
            self.check()
        patience = _SLOW if self.is_up else _HICCUP if self._trouble else _SILENCE
        if self._waited > min(patience, timeout) and not self._has_warned:
            self._has_warned = True
            self.warn("broker-down", f"{what}{reason}; still trying")

    async def closed(self, close: Callable[[], object]) -> bool:
        """Whether `close` has returned in good time. With the broker gone, it takes minutes."""
        job, ended = Lane().submit(close), threading.Event()
        if job.listen(ended.set):
            seconds = _FAREWELL if self.is_up else _HICCUP
            await self._context.runtime.offload(ended.wait, seconds)
        if job.done:
            job.result()
        return job.done
