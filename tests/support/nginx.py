"""nginx on loopback, with all its files in one folder."""

from contextlib import contextmanager

from tests.support import tool
from tests.support.network import is_listening, started, until


@contextmanager
def running_nginx(folder, settings, *ports):
    """`settings` are its `http` block, and listen on these ports. Errors go to error.log."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "conf").write_text(f"""
        daemon off; master_process off; pid pid; error_log error.log; events {{}}
        http {{ {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)} {settings} }}""")
    with started(tool("nginx"), "-p", folder, "-c", "conf", "-e", "error.log") as process:
        until(lambda: all(map(is_listening, ports)) or process.poll() is not None)
        assert process.poll() is None
        yield
