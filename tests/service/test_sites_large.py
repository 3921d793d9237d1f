"""The corpus to another site and back, through nginx, with each end killed ten times."""

import random
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest

from tests.service.sites import manuals_location, nginx, tree
from tests.support import COMMAND, cli, corpus_file
from tests.support.network import free_port, receiver_process, started, until

pytestmark = pytest.mark.large


def test_the_corpus_comes_back_but_for_the_files_that_are_refused_by_name(tmp_path):
    corpus = shutil.copytree(corpus_file("SOURCES.tsv").parent, tmp_path / "corpus")
    url, back, chance = f"http://127.0.0.1:{free_port()}", tmp_path / "back", random.Random(1)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with nginx(tmp_path / "nginx", manuals_location(url)) as front, ExitStack() as receiver:
        site = receiver.enter_context(receiver_process(tmp_path / "in", url))

        def kill_each_end_ten_times(words, folder):
            def size():
                return sum(map(_size, folder.rglob("*")))

            def progress():
                before = size()
                until(lambda: size() > before + 200_000 or job.poll() is not None)
                time.sleep(chance.uniform(0, 0.1))
                assert job.poll() is None, "it ended before it could be killed"

            for _ in range(10):
                with started(*COMMAND, *words, "--rate", "1M", **quiet) as job:
                    progress()
                    receiver.close()
                    receiver.enter_context(receiver_process(tmp_path / "in", url))
                    progress()
            return cli(*words)

        there = kill_each_end_ten_times(["send", corpus, front.url + "corpus/"], site.path)
        home = kill_each_end_ten_times(["fetch", front.url + "corpus/", back], back)
        again = cli("send", corpus, front.url + "corpus/")
    assert there.returncode in (0, 1) and home.returncode == 0, there.stderr + home.stderr
    assert again.stdout == b""
    wanted, found, said = tree(corpus), tree(back), there.stderr.decode()
    missing = sorted(wanted.keys() - found.keys())
    assert found == {name: data for name, data in wanted.items() if name not in missing}
    assert [name for name in missing if f"{corpus / name}: " not in said] == []
    assert len(found) > 0.8 * len(wanted)
    stored = {line["name"] for line in site.log() if line["status"] == "stored"}
    assert stored == {f"corpus/{name}" for name in found}
    print(f"{len(found)} of {len(wanted)} came back\n{said}")


def _size(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
