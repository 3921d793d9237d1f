"""What differs between Linux, macOS and Windows. No other module uses what only some of them have.

Each function does the plain thing where the system has nothing better. A feature that cannot do
without calls `require_posix` or `require_linux`, and is refused by name.
"""

from __future__ import annotations

import errno
import os
import select
import signal
import stat
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from fitsstream.core.errors import UsageError

if TYPE_CHECKING:
    from socket import socket as Socket

if TYPE_CHECKING or sys.platform != "win32":
    import fcntl

LINUX = sys.platform == "linux"
POSIX = sys.platform != "win32"

WAITS_FOR_PIPES = POSIX
"""Whether a pipe can be waited for without reading it. If not, a thread has to read."""
WAITS_FOR_FIFOS = LINUX
"""The same for one that is opened by name. Elsewhere no writer yet can look like the end."""
SOCKETS_ARE_FILES = MOVES_OPEN_FILES = POSIX

NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS, errno.EINVAL)
"""How `os.link` fails on a file system without them."""

if sys.platform == "win32":
    _BINARY, NO_WAIT, NO_FOLLOW, ONLY_FOLDER = os.O_BINARY, 0, 0, 0
    ENDING_SIGNALS: tuple[int, ...] = (signal.SIGTERM,)
    USER_SIGNAL: int | None = None
else:
    _BINARY, NO_WAIT, NO_FOLLOW, ONLY_FOLDER = 0, os.O_NONBLOCK, os.O_NOFOLLOW, os.O_DIRECTORY
    ENDING_SIGNALS: tuple[int, ...] = (signal.SIGTERM, signal.SIGHUP)
    USER_SIGNAL: int | None = signal.SIGUSR1


def require_posix(feature: str) -> None:
    if not POSIX:
        raise _not_on_windows(feature)


def _not_on_windows(feature: str) -> UsageError:
    return UsageError(f"{feature} needs Linux or macOS; it does not work on Windows")


def require_linux(feature: str) -> None:
    if not LINUX:
        raise UsageError(f"{feature} needs Linux")


# Files

_Path = str | os.PathLike[str]
_seeking = threading.Lock()


def open_fd(path: _Path, flags: int, within: int | None = None) -> int:
    """For bytes, not text. Only POSIX can open a name `within` a folder's descriptor."""
    if within is None:
        return os.open(path, flags | _BINARY, 0o666)
    return os.open(path, flags, 0o666, dir_fd=within)


@contextmanager
def _at(fd: int, offset: int) -> Iterator[None]:
    with _seeking:
        here = os.lseek(fd, 0, os.SEEK_CUR)
        os.lseek(fd, offset, os.SEEK_SET)
        try:
            yield
        finally:
            os.lseek(fd, here, os.SEEK_SET)


def read_at(fd: int, size: int, offset: int) -> bytes:
    """The descriptor keeps its position."""
    if sys.platform == "win32":
        with _at(fd, offset):
            return os.read(fd, size)
    return os.pread(fd, size, offset)


def is_cached(fd: int, size: int, offset: int) -> bool:
    """Whether both ends of these bytes are known to be in memory, so that a read will not wait."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):  # they are not, or the kernel cannot tell
            for at in (offset, offset + size - 1):
                os.preadv(fd, [bytearray(1)], at, os.RWF_NOWAIT)
            return True
    return False


@lru_cache(1)
def reuse_chunks() -> None:
    """Once it has freed a block this large, glibc keeps smaller ones for the next use.

    It would otherwise return each chunk to the kernel and fault it in again, which can double the
    time of a pipeline. The block itself is never touched, but up to twice its size may then stay
    with the process after it is freed.
    """
    bytes(16 << 20)


def write_at(fd: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    """Write all of `data`, of which one call may take only a part."""
    rest = memoryview(data)
    while rest:
        if sys.platform == "win32":
            with _at(fd, offset):
                done = os.write(fd, rest)
        else:
            done = os.pwrite(fd, rest, offset)
        rest, offset = rest[done:], offset + done


def can_patch(fd: int) -> bool:
    """Whether a write lands where it is aimed. Windows cannot tell if a file is for appending."""
    if sys.platform == "win32":
        return False
    return stat.S_ISREG(os.fstat(fd).st_mode) and not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_APPEND


def sync(fd: int) -> None:
    """Make a file survive a power cut. On macOS fsync(2) leaves it in the drive's cache."""
    os.fsync(fd)
    if sys.platform == "darwin":
        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)


def sync_path(path: _Path) -> None:
    """`sync` a file, or the names in a folder. Windows has no way to ask for the latter."""
    if POSIX or not os.path.isdir(path):
        fd = open_fd(path, os.O_RDONLY if POSIX else os.O_RDWR)
        try:
            sync(fd)
        finally:
            os.close(fd)


def start_sync(fd: int) -> None:
    """Have the disk begin, without waiting for it."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def lock(fd: int, *, shared: bool = False, wait: bool = False) -> None:
    """Until it is closed. BlockingIOError if it is taken; another OSError if there are no locks."""
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "this system has no advisory locks")
    fcntl.flock(fd, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB * (not wait))


def is_disk_full(path: _Path) -> bool:
    if sys.platform == "win32":
        return False
    disk = os.statvfs(path)
    return bool(disk.f_blocks and not disk.f_bavail)


def ioctl(fd: int, request: int, argument: bytes) -> bytes:
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "this system has no ioctl")
    return fcntl.ioctl(fd, request, argument)


# Other programs' files

# Types of file system that others can write to without this kernel's knowing.
_SHARED = (
    *("nfs", "cifs", "smb", "afs", "9p", "ceph", "lustre", "gpfs", "beegfs", "panfs", "wekafs"),
    *("gfs2", "ocfs2", "virtiofs", "vboxsf", "fuse."),
)


def inotify() -> Any:
    """The module inotify_simple, or None where folders must be listed to find what is new."""
    if not LINUX:
        return None
    import inotify_simple

    return inotify_simple


@lru_cache(64)
def is_shared(device: int) -> bool:
    """Whether the file system of this `st_dev` is known to be a network's."""
    if sys.platform == "linux":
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


# Pipes and sockets


def is_ready(fd: int, milliseconds: float = 0, *, writing: bool = False) -> bool:
    """Wait until it can be read, or written. On Windows this is only for sockets."""
    if sys.platform == "linux":  # select() stops at descriptor 1023, but some Macs have no poll()
        poller = select.poll()
        poller.register(fd, select.POLLOUT if writing else select.POLLIN)
        return bool(poller.poll(milliseconds))
    seconds = milliseconds / 1000
    return any(select.select([fd] * (not writing), [fd] * writing, [], seconds))


def is_blocking(fd: int) -> bool:
    if sys.platform == "win32":
        return True
    return os.get_blocking(fd)


def is_terminal(fd: int) -> bool:
    """Of an output. Windows' isatty takes NUL for one."""
    if POSIX:
        return os.isatty(fd)
    with suppress(OSError, ValueError):
        return bool(os.get_terminal_size(fd))
    return False


def write_pipe(fd: int, data: memoryview) -> int:
    try:
        return os.write(fd, data)
    except OSError as error:
        if not POSIX and error.errno == errno.EINVAL:  # Windows' word for it
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
        raise


def widen_pipe(fd: int, size: int) -> bool:
    """Says whether it could. A pipe of 1 MiB moves twice as fast as the usual 64 KiB."""
    if sys.platform == "linux":
        with suppress(OSError):
            return fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, size) >= size
    return False


def twin_for_writing(fd: int) -> int:
    """A new descriptor of a stream that others share: non-blocking, if they need not notice."""
    if sys.platform == "linux":
        with suppress(OSError):
            return os.open(f"/proc/self/fd/{fd}", os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
    return os.dup(fd)


def unix_family() -> int:
    if sys.platform == "win32":
        raise _not_on_windows("unix://")
    import socket

    return socket.AF_UNIX


def unread(sock: Socket) -> int:
    """How many bytes wait in the kernel; on Windows, up to 64 KiB of them."""
    if sys.platform == "win32":
        import socket

        return len(socket.socket.recv(sock, 1 << 16, socket.MSG_PEEK))  # beneath any TLS
    import termios

    return int.from_bytes(fcntl.ioctl(sock, termios.FIONREAD, bytes(4)), sys.byteorder)


def has_unsent(sock: Socket) -> bool:
    """Where that cannot be known, it may have."""
    if sys.platform == "linux":
        import termios

        return any(fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)))
    if sys.platform == "darwin":
        import socket

        with suppress(OSError):
            return bool(sock.getsockopt(socket.SOL_SOCKET, 0x1024))  # SO_NWRITE
    return True


def keep_alive(sock: Socket, seconds: float) -> None:
    """Have the system find out within about this time that the peer's machine has gone."""
    import socket

    first = "TCP_KEEPIDLE" if hasattr(socket, "TCP_KEEPIDLE") else "TCP_KEEPALIVE"
    for name, value in {first: seconds / 2, "TCP_KEEPINTVL": seconds / 6, "TCP_KEEPCNT": 3}.items():
        with suppress(OSError, AttributeError):  # a unix socket has no use for them
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), max(1, int(value)))


# The process


def usable_cores() -> int:
    """A cluster's scheduler may allow a job only a few of the machine's cores."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def after_fork(in_child: Callable[[], object]) -> None:
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=in_child)


def block_signals(numbers: Iterable[int], blocked: bool = True) -> None:
    """Windows cannot, so there one that is to be blocked is ignored."""
    if sys.platform == "win32":
        for number in numbers if blocked else ():
            signal.signal(number, signal.SIG_IGN)
    else:
        signal.pthread_sigmask(signal.SIG_BLOCK if blocked else signal.SIG_UNBLOCK, numbers)


@contextmanager
def children_deaf_to(numbers: Iterable[int]) -> Iterator[None]:
    """A process that multiprocessing starts in this block does so with these signals blocked."""
    if sys.platform == "win32":
        yield
    else:
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # its start would unblock some
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def free_descriptors() -> int:
    if sys.platform != "win32":
        import resource

        limit, used = resource.getrlimit(resource.RLIMIT_NOFILE)[0], 16
        with suppress(OSError):
            used = len(os.listdir("/dev/fd"))
        if limit != resource.RLIM_INFINITY:
            return limit - used
    return 1 << 30


def allow_descriptors(wanted: int) -> None:
    """As far as the hard limit goes. The usual soft one, 1024, is too low for a crowd."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def share_heaps() -> None:
    """glibc gives each thread a heap, which keeps what it has freed. Two serve as fast."""
    if sys.platform == "linux":
        with suppress(ImportError, AttributeError, OSError, ValueError):
            import ctypes

            if os.confstr("CS_GNU_LIBC_VERSION") and "MALLOC_ARENA_MAX" not in os.environ:
                ctypes.CDLL(None).mallopt(-8, 2)  # M_ARENA_MAX
