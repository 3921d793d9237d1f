"""`GET /FOLDER/`: the stored files and their digests, a page at a time.

A page takes a few seconds at most, whatever has to be hashed or read for it. If that is not enough
for even one file, the page is empty, and the request for the next goes on with the work.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import stat
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import anyio
from starlette.requests import Request
from starlette.responses import Response

from fitsstream.core.errors import os_errors
from fitsstream.runtime import system
from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import VERSION, Refusal, log
from fitsstream.service.receiver.exchange import json_reply
from fitsstream.service.receiver.folder import Folder
from fitsstream.service.receiver.index import stamp_of
from fitsstream.service.receiver.names import is_safe
from fitsstream.service.receiver.walking import Walker, has_settled
from fitsstream.transports.base import CHUNK

_USUAL, _MOST = 1000, 10_000
_SECONDS = 3.0
_AT_ONCE = 2
_PAUSED = 16  # files whose hashing can be taken up again
_AGAIN = "\x01"  # sorts before all that a name may hold


class _OutOfTime(Exception):
    pass


class Listing:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._walker = Walker(folder.root)
        self._turns = anyio.Semaphore(_AT_ONCE)
        self._paused: dict[str, tuple[Any, int]] = {}  # by stamp: the hash, and its bytes so far
        self._lock = threading.Lock()

    async def reply(self, request: Request) -> Response:
        limit = request.query_params.get("limit", str(_USUAL))
        if not re.fullmatch("[0-9]{1,19}", limit) or not int(limit):
            raise Refusal(400, f"limit is {limit[:40]!r}, expected a number above 0")
        folder, after = request.scope["path"][1:], request.query_params.get("after", "")
        async with self._turns:
            text = await offload(self._page, folder, after, min(int(limit), _MOST))
        return json_reply(200, text, {"Cache-Control": "no-store"})

    def _page(self, folder: str, after: str, limit: int) -> str:
        deadline = time.monotonic() + _SECONDS
        path = self._folder.path_of(folder[:-1]) if folder else self._folder.root
        files: list[dict[str, Any]] = []
        following: str | None = _once_more(after)
        with os_errors("list", folder or "the folder"):
            if not (path.is_dir() and self._walker.may_show(folder)):
                raise Refusal(404, "there is no such folder")
            with suppress(_OutOfTime):
                if not self._folder.ledger.index.catch_up(deadline):
                    raise _OutOfTime
                for name in self._walker.names(folder, after):
                    if not is_safe(folder + name):
                        continue
                    if len(files) == limit:
                        break
                    if described := self._described(folder + name, deadline):
                        files.append({"name": name} | described)
                    following = name
                    if time.monotonic() > deadline:
                        break
                else:
                    following = None
        return json.dumps({"version": VERSION, "files": files, "next": following})

    def _described(self, name: str, deadline: float) -> dict[str, Any] | None:
        """None for what is not a file, has gone, or is still being written."""
        index = self._folder.ledger.index
        try:
            for _ in range(2):  # one that is being named changes its time once
                status = os.stat(f"{self._folder.root}/{name}")
                if not stat.S_ISREG(status.st_mode):
                    return None
                if stored := index.digest(name, status) or self._hashed(name, status, deadline):
                    return {
                        "bytes": status.st_size,
                        "modified": _iso(status.st_mtime),
                        "stored_sha256": stored,
                        "sha256": index.origin(name, stored),
                    }
        except (FileNotFoundError, NotADirectoryError):
            pass
        except PermissionError:
            log.warning("%s may not be read, so it is not listed", name)
        return None

    def _hashed(self, name: str, status: os.stat_result, deadline: float) -> str | None:
        ledger, stamp, settled = self._folder.ledger, stamp_of(status), has_settled(status)
        with self._lock:
            digest, done = self._paused.pop(stamp, None) or (hashlib.sha256(), 0)
        with open(self._folder.root / name, "rb", buffering=0) as file:
            while chunk := system.read_at(file.fileno(), min(CHUNK, status.st_size - done), done):
                digest.update(chunk)
                done += len(chunk)
                if done < status.st_size and time.monotonic() > deadline:
                    if stamp_of(os.fstat(file.fileno())) != stamp:
                        return None
                    with self._lock:
                        self._paused = dict(
                            [*self._paused.items(), (stamp, (digest, done))][-_PAUSED:]
                        )
                    raise _OutOfTime
            # What has not been touched since it was logged was synced then.
            is_safe_already = status.st_ctime < ledger.index.stored_at(name, digest.hexdigest()) + 1
            if not ledger.vouch(name, None if is_safe_already else file.fileno(), status):
                return None
        if settled:
            ledger.index.remember(name, status, digest.hexdigest())
        return str(digest.hexdigest())


def _once_more(after: str) -> str:
    """The same place, spelt so that a client can tell that there is progress."""
    name, _, count = after.partition(_AGAIN)
    return f"{name}{_AGAIN}{int(count) + 1 if re.fullmatch('[0-9]{9}', count) else 1:09}"


def _iso(seconds: float) -> str:
    moment = datetime.fromtimestamp(min(max(seconds, 0), 2.5e11), UTC)  # before the year 10000
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
