"""Makes Linux look like macOS or Windows, to fitsstream alone. See docs/development.md.

With this folder on PYTHONPATH every Python process loads it, so subprocesses are covered too.
FITSSTREAM_PRETEND is `darwin` or `win32`. Other packages keep the real modules.
"""

import builtins
import errno
import os
import select
import stat
import sys
from contextlib import suppress

PLATFORM = os.environ["FITSSTREAM_PRETEND"]
_O_BINARY = 1 << 30

_ONLY_LINUX = """inotify_simple os.sched_getaffinity os.posix_fadvise os.O_TMPFILE os.fdatasync
    select.poll select.epoll socket.TCP_KEEPIDLE termios.TIOCOUTQ fcntl.F_SETPIPE_SZ
    fcntl.F_SETLEASE fcntl.F_SETSIG os.RWF_NOWAIT"""
_ONLY_POSIX = """fcntl termios resource pwd grp os.pread os.pwrite os.fchmod os.get_blocking
    os.statvfs os.major os.minor os.confstr os.register_at_fork os.getuid os.O_NONBLOCK os.O_NOCTTY
    os.O_NOFOLLOW os.O_DIRECTORY socket.AF_UNIX signal.SIGHUP signal.SIGUSR1 signal.SIGURG
    signal.SIGPIPE signal.SIGKILL signal.pthread_sigmask"""
_MISSING = {*_ONLY_LINUX.split(), *_ONLY_POSIX.split() * (PLATFORM == "win32")}


def _fail(code):
    raise OSError(code, os.strerror(code))


def _open(path, flags, mode=0o777):
    assert flags & _O_BINARY or path == os.devnull, f"{path} would be opened as text"
    if os.path.isdir(path):
        _fail(errno.EACCES)
    return os.open(path, flags & ~_O_BINARY, mode)


def _unless_open(name):
    """Windows neither renames nor removes a file that is open."""

    def call(*paths):
        held = set()
        for fd in os.listdir("/proc/self/fd"):
            with suppress(OSError):
                held.add(os.readlink(f"/proc/self/fd/{fd}"))
        if held & {os.path.realpath(path) for path in paths}:
            _fail(errno.EACCES)
        if name == "rename" and os.path.lexists(paths[1]):
            _fail(errno.EEXIST)
        return getattr(os, name)(*paths)

    return call


def _is_socket(fd):
    return stat.S_ISSOCK(os.fstat(fd).st_mode)


def _not_for_sockets(name):
    return lambda fd, *rest: _fail(errno.EBADF) if _is_socket(fd) else getattr(os, name)(fd, *rest)


def _fsync(fd):
    import fcntl

    return os.fsync(fd) if fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE else _fail(errno.EBADF)


def _select(reading, writing, *rest):
    if not all(map(_is_socket, reading + writing)):
        _fail(errno.ENOTSOCK)
    return select.select(reading, writing, *rest)


_CHANGED = {"sys.platform": PLATFORM, "fcntl.F_FULLFSYNC": 51}
if PLATFORM == "win32":
    _CHANGED |= {"os.O_BINARY": _O_BINARY, "os.open": _open, "os.fsync": _fsync}
    _CHANGED |= {f"os.{name}": _unless_open(name) for name in ("rename", "replace", "unlink")}
    _CHANGED |= {f"os.{name}": _not_for_sockets(name) for name in ("read", "write", "fstat")}
    _CHANGED |= {"select.select": _select}


class _Seen:
    """A module as fitsstream sees it."""

    def __init__(self, module):
        vars(self)["_module"] = module

    def __getattr__(self, name):
        if (whole := f"{self._module.__name__}.{name}") in _MISSING:
            raise AttributeError(f"{PLATFORM} has no {whole}")
        return _CHANGED[whole] if whole in _CHANGED else getattr(self._module, name)

    def __setattr__(self, name, value):
        setattr(self._module, name, value)


_AFFECTED = {name.partition(".")[0] for name in [*_MISSING, *_CHANGED]}
_import = builtins.__import__


def _pretending(name, globals=None, locals=None, fromlist=(), level=0):
    if name not in _AFFECTED or not (globals or {}).get("__name__", "").startswith("fitsstream"):
        return _import(name, globals, locals, fromlist, level)
    if name in _MISSING:
        raise ModuleNotFoundError(f"{PLATFORM} has no {name}", name=name)
    _import(name)
    return _Seen(sys.modules[name])


builtins.__import__ = _pretending
