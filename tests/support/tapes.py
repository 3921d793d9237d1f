"""Tape images put together and taken apart byte by byte, without the code under test.

A tape is a list of frames: bytes for a block, MARK, or Bad for a record that was read with errors.
"""

import struct
from dataclasses import dataclass

import pytest

import fitsstream as fs
from fitsstream.tape import read_tape
from tests.support import noise, primary

MARK = b""


@dataclass
class Bad:
    data: bytes = b""


def simh(frames):
    out = bytearray()
    for frame in frames:
        data = frame.data if isinstance(frame, Bad) else frame
        word = struct.pack("<I", len(data) | (0x80000000 if isinstance(frame, Bad) else 0))
        out += word if frame == MARK else word + data + b"\0" * (len(data) % 2) + word
    return bytes(out)


def aws(frames, chunk=65535):
    out, previous = bytearray(), 0
    for frame in frames:
        pieces = blocks(frame, chunk)
        for n, piece in enumerate(pieces or [b""], 1):
            flags = (0x80 if n == 1 else 0) | (0x20 if n == len(pieces) else 0) if frame else 0x40
            out += struct.pack("<HHBB", len(piece), previous, flags, 0) + piece
            previous = len(piece)
    return bytes(out)


def simh_frames(image):
    frames, at = [], 0
    while at < len(image):
        size = int.from_bytes(image[at : at + 4], "little")
        frames.append(image[at + 4 : at + 4 + size])
        at += 8 + size + size % 2 if size else 4
    return frames


def blocks(data, size=28800):
    return [data[at : at + size] for at in range(0, len(data), size)]


def unlabelled(*files):
    """Each file is bytes, to be cut into blocks of ten records, or a list of frames."""
    cut = [blocks(each) if isinstance(each, bytes) else each for each in files]
    return [frame for each in cut for frame in [*each, MARK]] + [MARK]


def label(text, encoding="ascii"):
    return text.ljust(80).encode(encoding)


def file_label(kind, name, sequence=1, section=1, count=0, encoding="ascii"):
    fields = f"{name:17}SET001{section:04}{sequence:04}000100 84204 00000 {count:06}OTHER"
    return label(kind + fields, encoding)


def section(name, data, sequence=1, number=1, trailer="EOF", count=None, encoding="ascii"):
    """One file, or one volume's part of it, between its labels."""
    data = blocks(data) if isinstance(data, bytes) else data
    count = len(data) if count is None else count
    return [
        file_label("HDR1", name, sequence, number, 0, encoding),
        label("HDR2F2880002880", encoding),
        MARK,
        *data,
        MARK,
        file_label(f"{trailer}1", name, sequence, number, count, encoding),
        label(f"{trailer}2F2880002880", encoding),
        MARK,
    ]


def volume(name, *sections, encoding="ascii"):
    return [label(f"VOL1{name}", encoding), *(x for each in sections for x in each), MARK]


def picture(records, seed=0):
    """A FITS file of so many records, the last of them partly fill."""
    size = (records - 1) * 2880 - 1000
    return primary(axes=(size,), data=noise(size, seed), SEED=seed)


def contents(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.glob("*"))}


def files_of(pipeline):
    """The name and bytes of each file, the warnings, and the error that ended it, if any."""
    files, serializer, error = [], fs.Serializer(), None
    with pipeline.events() as events:
        try:
            for event in events:
                if isinstance(event, fs.FileStart):
                    name, data = event.name, bytearray()
                data += serializer.feed(event)
                if isinstance(event, fs.FileEnd):
                    files.append((name, bytes(data)))
        except fs.FitsError as raised:
            error = raised
        serializer.close()  # no file was left half done
    return files, list(events.warnings), error


def whole(*volumes, codes=(), **options):
    """The bytes of each file on a tape that has no damage."""
    files, warnings, error = files_of(read_tape(*volumes, **options))
    if error is not None:
        pytest.fail(str(error))
    assert [warning.code for warning in warnings] == list(codes)
    return [data for _, data in files]
