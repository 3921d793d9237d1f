"""Only runtime/system.py knows the system, and the rest works with what it has elsewhere."""

import ast
import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, fresh_cli, noise, primary

_OWN_MODULES = "fcntl termios resource pwd grp tty pty select ctypes inotify_simple msvcrt winreg"
_OWN_NAMES = re.compile(
    r"""sys\.platform | os\.name | platform\.system
    | os\.(open|pread|pwrite|fsync|fdatasync|fchmod|f?chown|[gs]et_blocking|f?statvfs|major|minor
        |confstr|sysconf|fork|register_at_fork|sched_\w+|posix_\w+|get[eu]*[ug]id|killpg|mkfifo
        |sendfile|splice|pipe2|O_(?!RDONLY|WRONLY|RDWR|CREAT|EXCL|APPEND|TRUNC)\w+)
    | signal\.(SIG(?!INT|TERM|_IGN|_DFL)\w+|pthread_\w+|alarm|setitimer)
    | socket\.(AF_UNIX|TCP_KEEP\w+|SO_REUSEPORT|MSG_DONTWAIT|MSG_NOSIGNAL)""",
    re.VERBOSE,
)


def unportable(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module}.{each.name}" for each in node.names)]
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names = [f"{node.value.id}.{node.attr}"]
        elif isinstance(node, ast.Constant) and str(node.value).startswith("/proc/self"):
            yield node.value
        yield from (n for n in names if n in _OWN_MODULES.split() or _OWN_NAMES.fullmatch(n))


def test_one_module_has_all_that_is_not_everywhere():
    package = ROOT / "fitsstream"
    found = {
        str(path.relative_to(package)): names
        for path in package.rglob("*.py")
        if (names := set(unportable(path.read_text())))
    }
    assert {"fcntl", "os.pread", "signal.SIGHUP"} < found.pop("runtime/system.py")
    assert found == {}


def on(platform):
    path = os.pathsep.join(map(str, [ROOT / "tests" / "elsewhere", ROOT]))
    return os.environ | {"FITSSTREAM_PRETEND": platform, "PYTHONPATH": path}


def python(code, platform):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=on(platform), capture_output=True, timeout=100)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.fixture(params=["darwin", "win32"])
def platform(request):
    return request.param


def test_every_module_imports_on_windows():
    code = """if True:
        import importlib, pkgutil, fitsstream
        for each in pkgutil.walk_packages(fitsstream.__path__, "fitsstream."):
            importlib.import_module(each.name)
        from fitsstream.runtime import system
        print(system.POSIX, hasattr(system.os, "pread"))"""
    assert python(code, "win32") == "False False\n"


def test_files_pipes_the_spool_and_workers(platform, tmp_path):
    data = primary(axes=(5 << 20,), data=noise(5 << 20))  # more than the spool holds in memory
    expected = fresh_cli("pipe", "-", "-", "checksum", stdin=data).stdout
    steps = [
        ["pipe", "-", "a.fits"],
        ["pipe", "--overwrite", "a.fits", "a.fits", "checksum"],
        ["batch", "-q", "a.fits", "out"],
        ["pipe", "out/a.fits", "-", "checksum"],
    ]
    for step in steps:
        done = fresh_cli(*step, stdin=data, cwd=tmp_path, env=on(platform))
        assert (done.returncode, done.stderr) == (0, b"")
    assert done.stdout[2880:] == expected[2880:]
    assert fresh_cli("verify", "-", stdin=done.stdout).returncode == 0
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["a.fits", "a.fits", "out"]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_cancelled_read_of_a_pipe_loses_nothing_on_windows(backend):
    code = f"""if True:
        import os, anyio
        from fitsstream.runtime.looped import open_runtime
        from fitsstream.transports.pipes import PipeSource

        async def main():
            near, far = os.pipe()
            async with open_runtime() as runtime:
                source = PipeSource(near, "pipe", runtime)
                with anyio.move_on_after(0.1):
                    await source.read()
                os.write(far, b"late")
                os.close(far)
                print(await source.read(), await source.read())

        anyio.run(main, backend="{backend}")"""
    assert python(code, "win32") == "b'late' b''\n"


@pytest.mark.parametrize(
    ("platform", "words", "message"),
    [
        ("win32", "receive --listen tcp://127.0.0.1:0 in", "a receiver needs Linux or macOS"),
        ("win32", "fetch http://127.0.0.1:1/ in", "fetch needs Linux or macOS"),
        ("win32", "info unix://camera.sock", "unix:// needs Linux or macOS"),
        ("win32", "info unix://camera.sock#listen", "unix:// needs Linux or macOS"),
        ("darwin", "tape list /dev/nst99", "the tape drive /dev/nst99 needs Linux"),
    ],
)
def test_what_cannot_work_is_refused_by_name(platform, words, message, tmp_path):
    done = fresh_cli(*words.split(), cwd=tmp_path, env=on(platform))
    assert done.returncode == 2 and message in done.stderr.decode()
    assert os.listdir(tmp_path) == []
