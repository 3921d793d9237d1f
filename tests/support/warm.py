"""The command in a forked child of a process that has made its imports already.

Most of a short run is imports. The child is a real process between real pipes, with its own
arguments, folder and environment, but it says nothing about start-up or about Python's own exit.
"""

import atexit
import gc
import importlib
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

FLOORS = "core keywords data expr verify stream hdu pipeline stages tape cli".split()  # noqa: SIM905
LIBRARIES = "numpy anyio httpx matplotlib.figure pyarrow.parquet".split()  # noqa: SIM905


def _read_at_start(environment):
    return {k: v for k, v in environment.items() if k.startswith(("PYTHON", "LC_", "LANG"))}


class Parent:
    """The warm process, which runs one command at a time and ends when its socket closes."""

    def __init__(self):
        self._settings, self._lock = _read_at_start(os.environ), threading.Lock()
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs)

    def close(self):
        self._socket.close()
        self._process.wait()

    def suits(self, environment):
        return _read_at_start(environment) == self._settings and not self._lock.locked()

    def run(self, words, stdin, folder, environment, timeout):
        request = json.dumps([words, os.path.abspath(folder), dict(environment)]).encode()
        with self._lock, ExitStack() as stack:
            (its_in, feed), (out, its_out), (err, its_err) = os.pipe(), os.pipe(), os.pipe()
            socket.send_fds(self._socket, [request], [its_in, its_out, its_err])
            for fd in (its_in, its_out, its_err):
                os.close(fd)
            threads = stack.enter_context(ThreadPoolExecutor(3))
            threads.submit(_feed, feed, stdin)
            outputs = [threads.submit(_drain, fd) for fd in (out, err)]
            child = int(self._socket.recv(32))
            try:
                self._socket.settimeout(timeout)
                status = int(self._socket.recv(32))
            except BaseException:
                os.kill(child, signal.SIGKILL)
                self._socket.recv(32)
                raise
            finally:
                self._socket.settimeout(None)
        return subprocess.CompletedProcess(words, status, *(each.result() for each in outputs))


def _feed(fd, data):
    with suppress(BrokenPipeError), open(fd, "wb") as pipe:
        pipe.write(data)


def _drain(fd):
    with open(fd, "rb") as pipe:
        return pipe.read()


def _import_ahead():
    os.environ.update(OPENBLAS_NUM_THREADS="1", ARROW_DEFAULT_MEMORY_POOL="system")  # as main does
    for name in LIBRARIES:
        importlib.import_module(name)
    for floor in FLOORS:
        package = importlib.import_module(f"fitsstream.{floor}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    gc.freeze()


def _be_the_command(words, folder, environment, streams):
    for number, fd in enumerate(streams):
        os.dup2(fd, number)
        os.close(fd)
    sys.stdin = sys.__stdin__ = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = sys.__stdout__ = open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = sys.__stderr__ = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if tempfile := sys.modules.get("tempfile"):
        tempfile.tempdir = None
    sys.argv[1:] = words
    sys.path.insert(0, folder)  # as `python -m` does
    status = 1
    try:
        importlib.import_module("fitsstream.__main__").main()
    except SystemExit as ending:
        status = ending.code
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            threading._shutdown()
            atexit._run_exitfuncs()
            sys.stdout.flush()
            sys.stderr.flush()
        except BaseException:
            status = 120
        os._exit(status)


def _serve():
    _import_ahead()
    with socket.socket(fileno=os.dup(0)) as link:
        while True:
            request, streams, *_ = socket.recv_fds(link, 1 << 18, 3)
            if not request:
                return
            if not (child := os.fork()):
                link.close()
                _be_the_command(*json.loads(request), streams)
            for fd in streams:
                os.close(fd)
            link.send(b"%d" % child)
            link.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


if __name__ == "__main__":
    _serve()
