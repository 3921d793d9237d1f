"""Putting a live source's files into a folder, where nothing is replaced and nothing is doubled."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from fitsstream.core.errors import os_errors
from fitsstream.pipeline.feeds import Delivery
from fitsstream.pipeline.naming import safe_stem
from fitsstream.runtime import system
from fitsstream.stream.custody import Attempt
from fitsstream.stream.spool import Spool
from fitsstream.transports.base import CHUNK
from fitsstream.transports.endpoints import is_store
from fitsstream.transports.files import publish

QUARANTINE = "quarantine"


def hidden_beside(path: str, suffix: str) -> str:
    """A name that nothing has, and that ends in the suffix that says how to write it."""
    return os.path.join(os.path.dirname(path), f".{os.urandom(8).hex()}.part{suffix}")


def placed(
    temporary: str, stem: str, suffix: str, first: int = 1, attempt: Attempt | None = None
) -> tuple[str, int]:
    """Rename a file to the first free of STEM, STEM-2 and so on, unless one of those is the same.

    A source gives a file again if it was stopped before it heard "done".
    """
    number = first
    with os_errors("write", stem + suffix):
        if attempt and (earlier := attempt.earlier()):
            os.unlink(temporary)
            return earlier, first - 1
        while True:
            path = f"{stem}{f'-{number}' if number > 1 else ''}{suffix}"
            if attempt and not os.path.lexists(path):
                attempt.intend(temporary, path)
            if publish(temporary, path):
                return path, number
            if _are_alike(temporary, path):
                os.unlink(temporary)
                return path, number
            number += 1


def _are_alike(first: str, second: str) -> bool:
    if not os.path.isfile(second) or os.path.getsize(first) != os.path.getsize(second):
        return False
    with open(first, "rb") as one, open(second, "rb") as other:
        while (chunk := one.read(CHUNK)) == other.read(CHUNK):
            if not chunk:
                return True
    return False


def sync_files(paths: Iterable[str]) -> None:
    """Make files and their names survive a power cut. Any that has been taken away is safe."""
    folders = set()
    for path in paths:
        folders.add(os.path.dirname(path) or ".")
        with os_errors("write", path), suppress(FileNotFoundError, PermissionError):
            system.sync_path(path)
    for folder in folders:
        with os_errors("write", folder), suppress(FileNotFoundError, PermissionError):
            system.sync_path(folder)


def kept_aside(delivery: Delivery, folders: Sequence[str]) -> str | None:
    """Copy a bad file into the quarantine of the first local folder, if there are both."""
    content, root = delivery.content, next((each for each in folders if not is_store(each)), None)
    if (
        root is None
        or not content
        or (isinstance(content, Path) and not os.access(content, os.R_OK))
    ):
        return None
    stem = os.path.join(root, QUARANTINE, safe_stem(delivery.name) or "file")
    with os_errors("write", stem):
        os.makedirs(os.path.dirname(stem), exist_ok=True)
        temporary = hidden_beside(stem, "")
        if isinstance(content, Path):
            shutil.copyfile(content, temporary)
        else:
            with open(temporary, "xb") as file:
                file.writelines(content.chunks() if isinstance(content, Spool) else [content])
    path, _ = placed(temporary, stem, ".bad")
    sync_files([path])
    return path
