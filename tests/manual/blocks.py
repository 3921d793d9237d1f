"""Runs the code blocks of a page beside the demo's files, and gathers what they print.

docs/development.md says which blocks are run, and how their output is written.
"""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = r"(?ms)^```{}\n(.*?)^```\n"
_COMMAND = re.compile(r"(?m)^\$ ((?:.*[\\|]\n)*.*\n)((?:(?!\$ ).*\n)*)")
_DIVIDER = "-- end of a block --"


@dataclass(frozen=True)
class Step:
    code: str
    shown: str = ""
    place: slice | None = None
    """Where `shown` stands in the page; None if the block has no room for output."""

    def agrees_with(self, printed):
        """`...` stands for any text within a line, and on a line of its own for any lines."""
        lines = [
            r"(?:.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
            for line in self.shown.splitlines()
        ]
        return re.fullmatch("".join(lines), printed) is not None


def shell_steps(text):
    for block in re.finditer(_BLOCK.format("(sh|console)"), text):
        if block[1] == "console":
            for found in _COMMAND.finditer(text, *block.span(2)):
                yield Step(found[1], found[2], slice(*found.span(2)))
        elif not block[2].startswith(("make ", "pip ")):
            yield Step(block[2])


def python_steps(text):
    for block in re.finditer(_BLOCK.format("python") + r"(?:\n```text\n(.*?)^```\n)?", text):
        shows = block[2] is not None
        yield Step(block[1], block[2], slice(*block.span(2))) if shows else Step(block[1])


def _terminal(folder):
    """Both streams go to one place, in the order in which a user would see them."""
    variables = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONUNBUFFERED": "1",
        "XDG_STATE_HOME": str(folder / ".state"),
        "no_proxy": "127.0.0.1",
    }
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return {"cwd": folder, "env": os.environ | variables, "encoding": "utf-8", **streams}


def _run(command, folder):
    done = subprocess.run(command, timeout=100, **_terminal(folder))
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}"
    return re.sub(r"(?m) +$", "", done.stdout)


def _start_receiver(code, folder, running):
    """On free ports. Gives its greeting, and the port that stands for each of the page's."""
    wanted = re.findall(r"--listen \w+://(:\d+)", code)
    code = re.sub(r"(--listen \w+://):\d+", r"\1:0", code)
    with (folder / ".receiver").open("w") as receipts:
        options = _terminal(folder) | {"stdout": receipts, "stderr": subprocess.PIPE}
        process = running.enter_context(subprocess.Popen(["bash", "-c", f"exec {code}"], **options))
    running.callback(process.terminate)
    greeting = "".join(process.stderr.readline() for _ in wanted)
    taken = re.findall(r"127\.0\.0\.1(:\d+)", greeting)
    assert len(taken) == len(wanted), greeting
    return greeting, dict(zip(wanted, taken, strict=True))


def _with_ports(text, ports):
    return re.sub(r"(?<=127\.0\.0\.1):\d+", lambda port: ports.get(port[0], port[0]), text)


def run_shell(steps, folder):
    """A receiver runs on until the page ends, as it would in a terminal of its own."""
    outputs, ports = [], {}
    with ExitStack() as running:
        for step in steps:
            if step.code.startswith("fitsstream receive "):
                printed, more = _start_receiver(step.code, folder, running)
                ports |= more
            else:
                # A command that is meant to fail shows its status, by `; echo "status $?"`.
                flags = "-o" if "$?" in step.code else "-eo"
                command = ["bash", flags, "pipefail", "-c", _with_ports(step.code, ports)]
                printed = _run(command, folder)
            outputs.append(_with_ports(printed, {real: told for told, real in ports.items()}))
    return outputs


def run_python(steps, folder):
    """As one script, which worker processes may import."""
    divider = f"if __name__ == '__main__':\n    print({_DIVIDER!r})\n"
    (folder / "page.py").write_text(divider.join(step.code for step in steps), encoding="utf-8")
    return _run([sys.executable, "page.py"], folder).split(f"{_DIVIDER}\n")


LANGUAGES = {"shell": (shell_steps, run_shell), "python": (python_steps, run_python)}


def make_demo(folder):
    _run(["sh", ROOT / "examples" / "demo.sh", folder], folder)
    return folder


def run_page(page, language, demo, folder):
    """Each step, with what it printed."""
    find, run = LANGUAGES[language]
    steps = list(find(page.read_text(encoding="utf-8")))
    shutil.copytree(demo, folder, dirs_exist_ok=True)
    return list(zip(steps, run(steps, folder), strict=True)) if steps else []


def pictures(page):
    """Each is drawn, under the same name, by a command of that page."""
    found = re.findall(r"!\[[^]]*\]\((.*?\.png)\)", page.read_text(encoding="utf-8"))
    return [page.parent / path for path in found]
