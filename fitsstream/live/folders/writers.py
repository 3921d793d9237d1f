"""Asking the kernel whether anybody has a file open for writing."""

from __future__ import annotations

import fcntl
import os
import signal
import sys
from contextlib import suppress
from functools import lru_cache

# Types of file system that others can write to without this kernel's knowing.
_SHARED = (
    *("nfs", "cifs", "smb", "afs", "9p", "ceph", "lustre", "gpfs", "beegfs", "panfs", "wekafs"),
    *("gfs2", "ocfs2", "virtiofs", "vboxsf", "fuse."),
)


@lru_cache(64)
def is_shared(device: int) -> bool:
    """Whether the file system of this `st_dev` is a network's."""
    number = f"{os.major(device)}:{os.minor(device)}"
    with suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for line in mounts:
            if line.split()[2] == number:
                kind = line.partition(" - ")[2].split()[0]
                return kind == "fuse" or kind.startswith(_SHARED)
    return False


def has_writer(fd: int, device: int) -> bool | None:
    """For a file that is open to read. None if that cannot be known.

    Linux refuses a read lease while there is a writer (fcntl(2), "Leases"), but answers only the
    file's owner and root. A network's file system may refuse it for reasons of its own.
    """
    if sys.platform != "linux" or is_shared(device):
        return None
    try:
        # A writer who comes during the lease causes a signal, and the usual one would be fatal.
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False
