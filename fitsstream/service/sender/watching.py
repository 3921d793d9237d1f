"""A sender that goes on: each file of a watched folder, once its writer has finished.

Its record lasts for one run. The next run learns from the receiver what is there.
"""

from __future__ import annotations

import os
import time
from contextlib import closing, suppress
from dataclasses import dataclass

import anyio

from fitsstream.core.errors import FitsError, TransportError, UsageError
from fitsstream.live.folders.arrivals import Arrival
from fitsstream.live.folders.record import FOR_THIS_RUN, Record
from fitsstream.live.folders.scope import Scope
from fitsstream.live.folders.watcher import Watcher
from fitsstream.runtime import stopping
from fitsstream.runtime.looped import offload, open_runtime
from fitsstream.service.receipts import log
from fitsstream.service.sender.dispatch import Dispatch
from fitsstream.service.sender.options import Options
from fitsstream.service.sender.outgoing import Changed
from fitsstream.service.sender.planning import Outcome, Planned, leave_out
from fitsstream.service.sender.tally import Tally

_MOST_IN_HAND = 8192  # files
_GATHERING = 1.0  # seconds for which files are taken before any is sent
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_GRACE = 5.0  # seconds for files under way when a signal has asked to stop


class _Record(Record):
    def __init__(self, scope: Scope) -> None:
        super().__init__(None)
        self._scope = scope

    def take(self, name: str, stamp: str, digest: str | None, turn: int) -> None:
        """The watcher itself records only what is not FITS."""
        if turn == FOR_THIS_RUN and self.last(name)[0] is None:
            leave_out(self._scope.path(name))
        super().take(name, stamp, digest, turn)


@dataclass(slots=True)
class _Held:
    arrival: Arrival
    file: Planned
    due: float = 0
    pause: float = 0
    """Above 0 once it has been tried."""


async def watch(pattern: str, dispatch: Dispatch, options: Options, tally: Tally) -> None:
    """Until it has been idle, or a signal asks it to stop. Failures are logged as they come."""
    scope = Scope(pattern)
    await dispatch.knock()
    with (
        stopping.heeded(),
        closing(_Record(scope)) as record,
        closing(Watcher(scope, record, options.poll, options.on_warning)) as watcher,
    ):
        run = _Watch(scope, record, watcher, dispatch, options, tally)
        async with open_runtime() as runtime:
            with anyio.CancelScope() as running:
                runtime.spawn(lambda: _end_after_grace(running))
                await run.until_idle()
    run.conclude()


async def _end_after_grace(scope: anyio.CancelScope) -> None:
    while not stopping.is_asked():
        await anyio.sleep(0.1)
    scope.deadline = anyio.current_time() + _GRACE


class _Watch:
    def __init__(
        self,
        scope: Scope,
        record: Record,
        watcher: Watcher,
        dispatch: Dispatch,
        options: Options,
        tally: Tally,
    ) -> None:
        self._scope, self._record, self._watcher = scope, record, watcher
        self._dispatch, self._options, self._tally = dispatch, options, tally
        self._held: dict[str, _Held] = {}
        self._failed: dict[str, bool] = {}  # with whether it was the fault of the file's bytes
        self._is_down = False
        self._began = time.time_ns()

    async def until_idle(self) -> None:
        since, idle = time.monotonic(), self._options.idle
        while not stopping.is_asked():
            await offload(self._gather)
            now = time.monotonic()
            due = [each for each in self._held.values() if each.due <= now]
            if any(not each.pause for each in due) or (self._is_down and self._held):
                since = float("inf")  # until it has been dealt with
            if due:
                await self._send(due)
            if self._watcher.is_busy or since > now:
                since = time.monotonic()
            elif idle is not None and now - since >= idle:
                return
            if not due:
                await self._rest()

    async def _rest(self) -> None:
        is_full = len(self._held) >= _MOST_IN_HAND
        with anyio.move_on_after(_GATHERING if is_full else self._watcher.pause):
            if is_full or (fd := self._watcher.fd) is None:
                await anyio.sleep_forever()
            else:
                await anyio.wait_readable(fd)

    def _gather(self) -> None:
        deadline = time.monotonic() + _GATHERING
        while len(self._held) < _MOST_IN_HAND and time.monotonic() < deadline:
            if (arrival := self._watcher.take(self._held)) is None:
                if self._watcher.pause:  # else it has more to list
                    return
                continue
            self._record.take(arrival.within, arrival.stamp, arrival.known, 0)
            name = os.path.basename(arrival.path) if self._scope.is_glob else arrival.within
            with suppress(OSError):  # it has gone
                file = Planned(arrival.path, name, os.stat(arrival.path), is_found=True)
                file.stamp, file.known = arrival.stamp, arrival.known
                self._held[arrival.within] = _Held(arrival, file)

    async def _send(self, due: list[_Held]) -> None:
        # A file that is new since the start cannot be there yet, unless it has been tried.
        may_be_there = any(h.pause or h.file.status.st_ctime_ns <= self._began + 1e9 for h in due)
        outcomes = await self._dispatch.send([each.file for each in due], may_be_there)
        trouble = self._dispatch.trouble
        self._is_down = trouble is not None
        if trouble is not None:
            log.warning("%s; the files wait", trouble)
        for held in due:
            if (outcome := outcomes.get(held.file)) is None:
                self._tally.expect(-1, -held.file.size)
                self._put_off(held)
            else:
                await offload(self._settle, held, outcome)

    def _settle(self, held: _Held, outcome: Outcome) -> None:
        within, error = held.arrival.within, outcome.error
        if isinstance(error, UsageError):
            raise error
        self._failed.pop(within, None)
        if error is None:
            known = None if self._options.remove_sent else held.file.sha256 or None
            self._record.take(within, held.arrival.stamp, known, 0)
        elif not os.path.lexists(held.file.path):
            log.warning("%s: not sent, as it has gone", held.file.path)
            self._tally.take_back()
        elif isinstance(error, Changed):
            self._record.restamp(within, "")
            self._watcher.again(held.arrival)
            self._tally.take_back()
        elif self._dispatch.may_pass(held.file, error):
            if not self._is_down:
                log.warning("%s; the file waits", error)
            self._tally.take_back()
            self._put_off(held)
            return
        else:
            log.error("error: %s", error)
            self._failed[within] = not isinstance(error, TransportError)
        del self._held[within]

    def _put_off(self, held: _Held) -> None:
        held.pause = min(max(2 * held.pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        held.due = time.monotonic() + held.pause

    def conclude(self) -> None:
        waiting = [name for name, held in self._held.items() if held.pause]
        if names := sorted({*self._failed, *waiting}):
            kind = FitsError if all(self._failed.values()) and not waiting else TransportError
            some = ", ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)
            raise kind(f"these failed: {some}", source=self._scope.root)
