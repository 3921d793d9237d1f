"""Unix compress (.Z), through ncompress.

That library only copies one whole file object to another. It runs in a thread here, which takes
turns with the caller, so that it can be fed and drained a piece at a time like the other codecs.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

import ncompress

from fitsstream.runtime.pool import Lane
from fitsstream.transports.base import CHUNK


class _Stepped:
    """Is both the input and the output file of `codec`, and pauses it when either must wait."""

    def __init__(self, codec: Callable[[Any, Any], object]) -> None:
        self.most = CHUNK
        self.eof = False
        self.needs_input = True
        self._input = memoryview(b"")
        self._output = bytearray()
        self._input_ended = self._abandoned = False
        self._error: Exception | None = None
        self._codec_turn, self._caller_turn = threading.Semaphore(0), threading.Semaphore(0)
        self._job = Lane().submit(self._run, codec)

    def _run(self, codec: Callable[[Any, Any], object]) -> None:
        self._codec_turn.acquire()
        try:
            codec(self, self)
        except Exception as error:
            self._error = error
        self.eof = True
        self._caller_turn.release()

    def _pause(self) -> None:
        if not self._abandoned:
            self._caller_turn.release()
            self._codec_turn.acquire()

    def read(self, size: int) -> bytes:
        while not (self._input or self._input_ended):
            self.needs_input = True
            self._pause()
        piece, self._input = self._input[:size], self._input[size:]
        return bytes(piece)

    def write(self, data: bytes) -> int:
        if not self._abandoned:
            self._output += data
        if len(self._output) >= self.most:
            self._pause()
        return len(data)

    def step(self, data: Any) -> bytes:
        """Let the codec run until it has used its input or made a chunk of output."""
        if data:
            self._input = memoryview(data)
        self.needs_input = False
        self._codec_turn.release()
        self._caller_turn.acquire()
        if self._error is not None:
            raise self._error
        out, self._output = bytes(self._output), bytearray()
        return out

    def end_input(self) -> None:
        self._input_ended = True

    def close(self) -> None:
        self._input, self._input_ended, self._abandoned = memoryview(b""), True, True
        self._codec_turn.release()
        self._job.wait()


class Unpacker:
    unused_data = b""

    def __init__(self) -> None:
        self._codec = _Stepped(ncompress.decompress)
        self.end_input, self.close = self._codec.end_input, self._codec.close

    @property
    def eof(self) -> bool:
        return self._codec.eof

    @property
    def needs_input(self) -> bool:
        return self._codec.needs_input

    def decompress(self, data: Any, max_length: int) -> bytes:
        self._codec.most = max_length
        return self._codec.step(data)


class Packer:
    def __init__(self) -> None:
        self._codec = _Stepped(ncompress.compress)
        self.close = self._codec.close

    def compress(self, data: Any) -> bytes:
        out = self._codec.step(data)
        while not (self._codec.needs_input or self._codec.eof):
            out += self._codec.step(b"")
        return out

    def flush(self) -> bytes:
        self._codec.end_input()
        return self.compress(b"")
