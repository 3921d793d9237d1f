"""Files over SFTP with many requests under way, so that none waits for the reply to the last.

paramiko's own ways do not serve: its prefetch holds a whole file, and its pipelined writes lose
the errors of the last ones. So requests are made as its SFTPFile makes them.
"""

from __future__ import annotations

import os
import posixpath
import stat
from collections import deque
from contextlib import suppress
from typing import Any

from paramiko.sftp import CMD_CLOSE, CMD_READ, CMD_STATUS, CMD_WRITE, int64

from fitsstream.transports.base import Bytes
from fitsstream.transports.files import unfinished_stem

_PIECE = 1 << 15  # which every server must take
_UNDER_WAY = 64  # as in OpenSSH's sftp


class _Requests:
    def __init__(self, client: Any, path: str, mode: str) -> None:
        self._client = client
        self._file = client.open(path, mode, bufsize=0)
        self._asked = deque[int]()
        self._replies: dict[int, tuple[int, Any]] = {}

    def _ask(self, command: int, *fields: object) -> None:
        self._asked.append(self._client._async_request(self, command, self._file.handle, *fields))

    def _async_response(self, kind: int, message: Any, number: int) -> None:
        """paramiko calls this with each reply."""
        self._replies[number] = kind, message

    def _oldest(self) -> bytes:
        number = self._asked.popleft()
        while number not in self._replies:
            self._client._read_response()
        kind, message = self._replies.pop(number)
        if kind != CMD_STATUS:
            return bytes(message.get_string())
        with suppress(EOFError):
            self._client._convert_status(message)
        return b""


class Reading(_Requests):
    def __init__(self, client: Any, path: str) -> None:
        super().__init__(client, path, "rb")
        status = self._file.stat()
        if stat.S_ISDIR(status.st_mode or 0):
            self._file.close()
            raise IsADirectoryError("it is a folder; end its name with /")
        self.size: int = status.st_size
        self._piece = _PIECE
        self._offset = self._ahead = 0

    def read(self, size: int) -> bytes:
        """About so many bytes. As many again are asked for, for the next call."""
        pieces, stop = [], min(self._offset + min(size, _PIECE * _UNDER_WAY), self.size)
        reach = min(stop + size, self.size)
        while self._offset < stop:
            while self._ahead < reach and len(self._asked) < _UNDER_WAY:
                self._ask(CMD_READ, int64(self._ahead), self._piece)
                self._ahead += self._piece
            if not (piece := self._oldest()):
                break
            pieces.append(piece)
            self._offset += len(piece)
            if len(piece) < self._piece and self._offset < self.size:  # the server gives no more
                self._piece = len(piece)
                self.seek(0, os.SEEK_CUR)
        return b"".join(pieces)

    def tell(self) -> int:
        return self._offset

    def seek(self, count: int, whence: int) -> None:
        assert whence == os.SEEK_CUR
        while self._asked:
            self._oldest()
        self._offset = self._ahead = self._offset + count

    def close(self) -> None:
        self._file.close()


class Writing(_Requests):
    """A hidden file beside `path`, since no server can rename from one disk to another."""

    def __init__(self, client: Any, path: str, overwrite: bool) -> None:
        folder, name = posixpath.split(path)
        self._path, self._overwrite, self._offset = path, overwrite, 0
        self._hidden = posixpath.join(folder, f"{unfinished_stem(name)}.{os.urandom(6).hex()}.part")
        super().__init__(client, self._hidden, "wxb")

    def write(self, data: Bytes) -> None:
        for at in range(0, len(view := memoryview(data)), _PIECE):
            if len(self._asked) == _UNDER_WAY:
                self._oldest()
            self._ask(CMD_WRITE, int64(self._offset + at), bytes(view[at : at + _PIECE]))
        self._offset += len(view)

    def close(self) -> None:
        """A full disk may show only now, and paramiko's `close` would not tell."""
        if not self._file.closed:
            self._ask(CMD_CLOSE)
            self._file._closed = True
            while self._asked:
                self._oldest()

    def commit(self) -> None:
        # SFTP's own rename replaces nothing, and OpenSSH's extension does.
        try:
            self._client.rename(self._hidden, self._path)
        except OSError:
            if not self._overwrite:
                raise
            with suppress(OSError):
                self._client.chmod(
                    self._hidden, stat.S_IMODE(self._client.stat(self._path).st_mode)
                )
            self._client.posix_rename(self._hidden, self._path)

    def discard(self) -> None:
        self._client.remove(self._hidden)
