"""What the tests of `send` and `fetch` share: trees of files, and nginx in front of a receiver."""

import re
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import anyio

from fitsstream.service import send
from tests.support import ROOT
from tests.support.network import free_port
from tests.support.nginx import running_nginx


def plant(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def tree(folder):
    found = (each for each in Path(folder).rglob("*") if each.is_file())
    return {str(each.relative_to(folder)): each.read_bytes() for each in found}


def sent(*sources, backend="asyncio", **options):
    return anyio.run(lambda: send(*sources, **options), backend=backend)


def manuals_location(url):
    """The block that the manual gives, for the receiver at this URL."""
    [block] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs/sites.md").read_text(), re.DOTALL)
    return block.replace("http://127.0.0.1:8080", url)


@contextmanager
def nginx(folder, location):
    """`requests()` gives the method and the status of each so far, and forgets them."""
    folder.mkdir()
    port, log = free_port(), folder / "access.log"
    settings = f"""
        log_format brief '$request_method $status'; access_log {log} brief;
        server {{ listen 127.0.0.1:{port}; root {folder}/none; {location} }}"""

    def requests():
        lines = log.read_text().splitlines()
        log.write_text("")
        return lines

    with running_nginx(folder, settings, port):
        yield SimpleNamespace(url=f"http://127.0.0.1:{port}/ingest/", requests=requests)
