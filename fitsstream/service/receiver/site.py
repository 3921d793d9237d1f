"""What the listeners of one running receiver share: its rules, its counts and its shutdown."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import anyio

from fitsstream.core.limits import Limits
from fitsstream.pipeline.naming import NameTemplate
from fitsstream.runtime.blocking import Runtime
from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import ACCEPTED, REFUSED, Receipt, Refusal, log
from fitsstream.service.receiver.budget import Budget
from fitsstream.service.receiver.door import Door
from fitsstream.service.receiver.folder import Folder
from fitsstream.service.receiver.notices import Notices
from fitsstream.stream.stage import Stage

T = TypeVar("T")

_UNPACKERS, _INFLATERS = 8, 64
_BUNDLES = 32

LAST_CALL = 1.0
"""Seconds that a stopping receiver waits for a sender who is between files, or between requests."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Rules:
    """The options of `Receiver`."""

    stages: Stage
    template: NameTemplate | None
    keywords: tuple[str, ...]
    token: str | None
    strict: bool
    limits: Limits
    file_gap: float | None
    idle: float
    max_connections: int
    max_size: int
    on_receipt: Callable[[Receipt], object] | None


class Site:
    def __init__(self, folder: Folder, rules: Rules, runtime: Runtime) -> None:
        self.folder, self.rules, self.runtime = folder, rules, runtime
        self.stopping = False
        self.door = Door(rules.max_connections, rules.idle, runtime)
        self.share = self.door.share
        self.budget = Budget.for_stages(rules.stages)
        self.unpackers, self.inflaters = Budget(_UNPACKERS), Budget(_INFLATERS)
        self.bundles = Budget(_BUNDLES)
        self._refusals = Notices(most=10)
        self._flights: set[anyio.CancelScope] = set()
        self._waits: set[anyio.CancelScope] = set()
        self._out_of_grace = False
        self._files = Counter(dict.fromkeys((*ACCEPTED, *REFUSED), 0))
        self._counts: Counter[str] = Counter()

    def require_size(self, size: int, what: str = "the file") -> None:
        if size > self.rules.max_size:
            raise Refusal(413, f"{what} is over the limit of {self.rules.max_size} bytes")

    def count_bytes(self, count: int) -> None:
        self._counts["bytes"] += count

    def refused(self, peer: str, reason: str) -> None:
        """Note a refusal that leaves no receipt."""
        self._counts["refusals"] += 1
        self._refusals.warn("refused %s: %s", peer, reason)

    def announce(self, receipt: Receipt) -> None:
        self._files[receipt.status] += 1
        self._counts["warnings"] += sum(each["count"] for each in receipt.warnings)
        try:
            if self.rules.on_receipt is not None:
                self.rules.on_receipt(receipt)
        except Exception:  # the file is safe, and its sender must hear so
            log.exception("on_receipt failed for %s", receipt.name)

    def metrics(self) -> str:
        """In Prometheus's text format, version 0.0.4."""
        files = {f'{{status="{status}"}}': count for status, count in self._files.items()}
        families = [
            ("files_total", "Files, by what became of them.", files),
            ("received_bytes_total", "Bytes of files received.", {"": self._counts["bytes"]}),
            ("warnings_total", "Warnings in receipts.", {"": self._counts["warnings"]}),
            ("refusals_total", "Refusals that left no receipt.", {"": self._counts["refusals"]}),
            ("connections", "Connections that are open.", {"": len(self.door)}),
            ("files_at_work", "Files that are being checked or staged.", {"": self.budget.in_use}),
            ("files_waiting", "Files that wait for their turn.", {"": self.budget.waiting}),
        ]
        lines = []
        for name, about, samples in families:
            kind = "counter" if name.endswith("_total") else "gauge"
            lines += [f"# HELP fitsstream_{name} {about}", f"# TYPE fitsstream_{name} {kind}"]
            lines += [f"fitsstream_{name}{labels} {value}" for labels, value in samples.items()]
        return "\n".join(lines) + "\n"

    @contextmanager
    def in_flight(self) -> Iterator[anyio.CancelScope]:
        """Work that `stop` waits for, and cancels when the grace is over."""
        with anyio.CancelScope() as scope:
            self._flights.add(scope)
            if self._out_of_grace:
                scope.cancel()
            try:
                yield scope
            finally:
                self._flights.discard(scope)

    @contextmanager
    def between_files(self) -> Iterator[None]:
        """A wait for a sender's next file, which `stop` cuts short."""
        with anyio.move_on_after(LAST_CALL if self.stopping else None) as scope:
            self._waits.add(scope)
            try:
                yield
            finally:
                self._waits.discard(scope)
        if scope.cancelled_caught:
            raise stopping()

    async def stop(self, grace: float) -> None:
        self.stopping = True
        for scope in self._waits:
            scope.deadline = anyio.current_time() + LAST_CALL
        try:
            with anyio.move_on_after(grace):
                await self._landed()
        finally:
            self._out_of_grace = True
            for scope in self._flights:
                scope.cancel()
            with anyio.CancelScope(shield=True):
                await self._landed()

    async def _landed(self) -> None:
        while self._flights:
            await anyio.sleep(0.01)


async def uncancelled(function: Callable[..., T], *args: Any) -> T:
    """Work on the disk that is done, in a thread, even if the task has been cancelled."""
    with anyio.CancelScope(shield=True):
        return await offload(function, *args)
    raise AssertionError("nothing cancels that scope")


def stopping() -> Refusal:
    return Refusal(503, "the receiver is stopping", Retry_After="1")
