"""Against OpenSSH's server on loopback, with its own keys, configuration and home."""

import getpass
import os
import resource
import shutil
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import paramiko
import pytest

import fitsstream as fs
from fitsstream.stages import select
from fitsstream.transports.net import sftp, sftp_files
from tests.support import big_file, cli, extension, piped, tool
from tests.support.network import frame, free_port, is_listening, started, until
from tests.support.stopping import WRITING, held, leaving_nothing, nth, tripwire

DATA = frame()


@contextmanager
def ssh_server(root, **options):
    keys, port = {}, free_port()
    for name, kind in [("id_ed25519", "ed25519"), ("host", "ed25519"), ("second", "ecdsa")]:
        subprocess.run([tool("ssh-keygen"), "-qN", "", "-t", kind, "-f", root / name], check=True)
        keys[name] = " ".join((root / f"{name}.pub").read_text().split()[:2])
    (root / "config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {root}/host\nHostKey {root}/second\n"
        f"AuthorizedKeysFile {root}/id_ed25519.pub\nPidFile none\nStrictModes no\nUsePAM no\n"
        "PasswordAuthentication no\nKbdInteractiveAuthentication no\n"
        "ForceCommand internal-sftp\nSubsystem sftp internal-sftp\n"
    )
    if os.getuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)  # which the service would make
    command = [tool("sshd"), "-D", "-E", root / "log", "-f", root / "config"]
    with started(*command, **options):
        until(lambda: is_listening(port))
        url, name = f"sftp://{getpass.getuser()}@127.0.0.1:{port}", f"[127.0.0.1]:{port}"
        yield SimpleNamespace(root=root, port=port, url=url, name=name, keys=keys)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8 << 20, 8 << 20))

    with ssh_server(tmp_path_factory.mktemp("sshd"), preexec_fn=limit) as running:
        yield running


@pytest.fixture
def home(server, tmp_path, monkeypatch):
    """The .ssh of a user who knows the server. The folder `far` has one file."""
    (own := tmp_path / ".ssh").mkdir()
    shutil.copy(server.root / "id_ed25519", own)
    (own / "known_hosts").write_text(f"{server.name} {server.keys['host']}\n")
    (own / "config").write_text("GlobalKnownHostsFile none\n")
    (tmp_path / "far").mkdir()
    (tmp_path / "far/a.fits").write_bytes(DATA)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    yield own
    sftp.close_idle()


@pytest.fixture
def far(server, home, tmp_path):
    return f"{server.url}{tmp_path}/far"


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ("", "not in known_hosts; check it and accept it once with `ssh -p"),
        ("{name} {id_ed25519}", "not the one in .*known_hosts, line 1"),
        ("{name} {second}", None),
        ("# note\nrubbish\n|1|x {host}\n{name} {id_ed25519}\nother,{name}\t{host} me\r", None),
        ("[127.0.?.*]:* {host}", None),
        ("*,!{name} {id_ed25519}", "not in known_hosts"),
        ("127.0.0.1 {host}", None),
        ("[127.0.0.1]:1 {host}", "not in known_hosts"),
        ("{name} {host}\n@revoked * {host}", "revoked in .*line 2"),
        ("@cert-authority * {host}", "certificates are not supported"),
        ("hashed", None),
    ],
)
def test_host_keys_are_judged_as_by_ssh(lines, complaint, server, home, far):
    hosts = home / "known_hosts"
    if lines == "hashed":
        subprocess.run([tool("ssh-keygen"), "-Hf", hosts], check=True, capture_output=True)
    else:
        hosts.write_text(lines.format(name=server.name, **server.keys) + "\n")
    words = ["-F", home / "config", "-i", home / "id_ed25519", f"-oUserKnownHostsFile={hosts}"]
    words += ["-oBatchMode=yes", "-oUpdateHostKeys=no", "-P", str(server.port), "127.0.0.1"]
    theirs = subprocess.run([tool("sftp"), *words], input=b"", capture_output=True, timeout=60)
    assert (theirs.returncode == 0) == (complaint is None), theirs.stderr
    if complaint is None:
        assert piped(f"{far}/a.fits") == DATA
    else:
        with pytest.raises(fs.TransportError, match=complaint):
            piped(f"{far}/a.fits")


def test_an_unknown_host_is_one_line_and_gets_nothing(home, far, tmp_path):
    (home / "known_hosts").unlink()
    done = cli("pipe", "-", f"{far.replace('@', ':sesame@')}/b.fits", stdin=DATA)
    assert (done.returncode, len(done.stderr.splitlines())) == (3, 1)
    assert b"sesame" not in done.stderr
    assert os.listdir(tmp_path / "far") == ["a.fits"]


def test_the_configuration_of_ssh_is_heeded(server, home, tmp_path):
    (home / "id_ed25519").rename(home / "special")
    (home / "config").write_text(
        f"Host dome\n HostName 127.0.0.1\n Port {server.port}\n IdentityFile ~/.ssh/special\n"
        f" UserKnownHostsFile {home}/seen\n StrictHostKeyChecking accept-new\n"
    )
    url = f"sftp://dome{tmp_path}/far/a.fits"
    assert piped(url) == DATA
    assert (home / "seen").read_text() == f"{server.name} {server.keys['host']}\n"
    sftp.close_idle()
    (home / "seen").write_text(f"{server.name} {server.keys['id_ed25519']}\n")
    with pytest.raises(fs.TransportError, match="the key has changed"):
        piped(url)


@pytest.mark.anyio
async def test_a_file_goes_up_and_comes_down_whole_or_not_at_all(far, tmp_path):
    last = extension("IMAGE", axes=(3,), data=b"abc", EXTNAME="LAST")
    data = big_file(5) + last
    with pytest.raises(fs.TransportError, match="it exists"):
        await fs.read(data).write(f"{far}/a.fits")
    with pytest.raises(fs.TruncatedError):
        await fs.read(data[:-9000]).write(f"{far}/a.fits", overwrite=True)
    assert [each.read_bytes() for each in (tmp_path / "far").iterdir()] == [DATA]
    await fs.read(data).write(f"{far}/a.fits", overwrite=True)
    assert [each.read_bytes() for each in (tmp_path / "far").iterdir()] == [data]
    await fs.read(f"{far}/a.fits").write(out := bytearray())
    assert out == data
    await (fs.read(f"{far}/a.fits") | select("LAST")).write(out := bytearray())
    assert out.endswith(last)


def test_many_requests_are_under_way_and_short_replies_leave_no_hole(far, tmp_path, monkeypatch):
    (tmp_path / "far/a.fits").write_bytes(data := big_file(5))
    depths, oldest = [], sftp_files._Requests._oldest
    monkeypatch.setattr(
        sftp_files._Requests,
        "_oldest",
        lambda self: depths.append(len(self._asked)) or oldest(self),
    )
    assert piped(f"{far}/a.fits") == data
    assert max(depths) == 64
    monkeypatch.setattr(sftp_files, "_PIECE", 1 << 19)  # more than OpenSSH gives at once
    assert piped(f"{far}/a.fits") == data


def test_a_failure_of_the_last_writes_is_not_lost(far, tmp_path):
    with pytest.raises(fs.TransportError, match="cannot write"):
        fs.read(big_file(8) + DATA).run(f"{far}/b.fits")
    assert os.listdir(tmp_path / "far") == ["a.fits"]


def test_folders_and_globs(far, tmp_path):
    fs.read(f"{far}/*.fits").run(f"{far}/new/deep/")
    assert (tmp_path / "far/new/deep/a.fits").read_bytes() == DATA
    assert piped(f"{far}/") == DATA * 2
    for use in (piped, fs.read(DATA).run):
        with pytest.raises(fs.TransportError, match="it is a folder"):
            use(f"{far}/new")
    with pytest.raises(fs.TransportError, match="no such file"):
        piped(f"{far}/none.fits")


def test_a_transfer_that_is_stopped_leaves_nothing_at_either_end(far, tmp_path, workplace):
    (tmp_path / "far/a.fits").write_bytes(big_file(3))

    def make(trip):
        return fs.read(f"{far}/a.fits") | tripwire(trip, nth(2, fs.DataEvent))

    for way, stop in WRITING.items():
        with leaving_nothing(way) as (_, kept):
            kept.append(stop(make, f"{far}/b.fits"))
            sftp.close_idle()
            until(lambda: not any(isinstance(each, paramiko.Transport) for each in held()))
        assert os.listdir(tmp_path / "far") == ["a.fits"]
