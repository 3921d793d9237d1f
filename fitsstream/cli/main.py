"""The `fitsstream` command: finds the subcommand, and turns each way of ending into a status."""

from __future__ import annotations

import gc
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

import click

from fitsstream import __version__
from fitsstream.cli.console import complain, complain_of_usage, exit_status, is_closed_pipe
from fitsstream.core.errors import FitsError
from fitsstream.runtime import stopping, system
from fitsstream.stream.blame import in_one_line

# Each is the function of its name in the module of its name, imported only if it is run.
COMMANDS = (
    "pipe",
    "info",
    "header",
    "show",
    "stats",
    "verify",
    "diff",
    "preview",
    "tape",
    "send",
    "fetch",
    "receive",
    "batch",
    "completion",
)
_CHAINED = ("pipe", "tape", "receive", "batch", "completion")  # these sort their own words

_signals: list[int] = []  # those that asked the process to stop


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"fitsstream.cli.{cmd_name}"), cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """click would take `-[EVENTS]` for an option, so it gets that name's other spelling."""
        name, command, words = super().resolve_command(ctx, args)
        if name not in _CHAINED:
            words = [f"stdin{w[1:]}" if w.startswith(("-[", "-+")) else w for w in words]
        return name, command, words


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="fitsstream")
def fitsstream() -> None:
    """Stream FITS from any source, through stages, to any destination.

    \b
    Example:
      cat in.fits | fitsstream pipe - - select SCI:2 checksum | fitsstream info -
    """


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Treat SIGTERM and SIGHUP as Ctrl-C, so that temporary files are removed."""
    _signals.append(number)
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    if not callable(on_ctrl_c):
        raise KeyboardInterrupt
    on_ctrl_c(signal.SIGINT, frame)


def _run(arguments: list[str]) -> int:
    try:
        with fitsstream.make_context("fitsstream", arguments) as context:
            fitsstream.invoke(context)
        status = 0
    except click.exceptions.Exit as done:
        status = done.exit_code
    except click.ClickException as error:
        complain_of_usage(error)
        status = error.exit_code
    except Exception as error:
        if (told := in_one_line(error)) is None:
            raise
        if isinstance(error, FitsError) and is_closed_pipe(error):
            return 0
        complain(told)
        status = exit_status(told)
    sys.stdout.flush()
    return status


def main() -> NoReturn:
    # numpy's BLAS would start a thread for each core, and nothing here multiplies matrices.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own keeps what was freed
    for number in system.ENDING_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupt)
    stopping.claimed += (*system.ENDING_SIGNALS, signal.SIGINT)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    system.reuse_chunks()
    try:
        status = _run(sys.argv[1:])
        gc.freeze()
        sys.exit(status)
    except KeyboardInterrupt:
        status = 128 + (_signals[0] if _signals else signal.SIGINT)
    except BrokenPipeError:
        status = 0
    except MemoryError:
        complain("out of memory")
        status = 3
    except OSError as error:
        complain(f"{error.filename or 'standard output'}: {error.strerror or error}")
        status = 3
    except Exception as error:
        if os.environ.get("FITSSTREAM_DEBUG"):
            raise
        complain(f"internal error, {error!r}; FITSSTREAM_DEBUG=1 shows where")
        status = 1
    # What is left in the buffer would fail again, and noisily, when Python flushes it at exit.
    os.dup2(system.open_fd(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)
