"""`fitsstream receive`."""

from __future__ import annotations

import gc
import signal
from typing import TYPE_CHECKING, Any

import click

from fitsstream.cli.chain import ChainCommand
from fitsstream.cli.console import say
from fitsstream.cli.options import SECONDS, Reading, checking_options, file_gap_option
from fitsstream.cli.transfers import given, notices, print_receipt, size_option, token_option
from fitsstream.runtime import system

if TYPE_CHECKING:
    from fitsstream.service.receiver.lifetime import Receiver

_CONNECTIONS = 2048  # more than the library takes, as the command may raise its own limits


@click.command(cls=ChainCommand)
@click.argument("folder", metavar="DIR")
@click.option(
    "--listen",
    multiple=True,
    required=True,
    metavar="URL",
    help="tcp://, tls://, unix://, http:// or https://, as often as wanted. No host is loopback. "
    "For TLS add #cert=FILE,key=FILE, and ca=FILE to demand client certificates.",
)
@click.option(
    "--name",
    metavar="TEMPLATE",
    help="For files that come without one, as in {OBJECT}.fits. Default: the time, made unique.",
)
@click.option(
    "-k", "--keyword", "keywords", multiple=True, metavar="KEY", help="Put this in each receipt."
)
@token_option
@click.option("--insecure", is_flag=True, help="Listen beyond loopback with no authentication.")
@file_gap_option
@click.option("--idle", type=SECONDS, metavar="SECONDS", help="Cut off a silent sender (300).")
@click.option(
    "--grace",
    type=click.FloatRange(0),
    metavar="SECONDS",
    help="Time for files in flight to finish after SIGTERM (30).",
)
@click.option(
    "--max-connections", type=click.IntRange(1), metavar="N", help=f"At once ({_CONNECTIONS})."
)
@size_option("--max-size", "Of one file (1T).")
@size_option("--max-quarantine", "Of DIR/quarantine (10G).")
@checking_options
def receive(folder: str, listen: tuple[str, ...], reading: Reading, **options: Any) -> None:
    """Take files from many senders into DIR, through a chain of stages.

    A file gets its name only when it is whole, checked and on disk. What is cut or damaged goes
    to DIR/quarantine. Each receipt is printed, and added to DIR/receipts.jsonl.

    \b
    Example:
      fitsstream receive --listen tcp://:9000 --listen http://:8080 -k OBJECT incoming checksum
    """
    import anyio

    from fitsstream.service.receiver.lifetime import Receiver

    options |= {"strict": reading.strict, "limits": reading.limits, "on_receipt": print_receipt}
    options = {"max_connections": _CONNECTIONS} | given(options)
    receiver = Receiver(folder, *listen, **options)
    system.allow_descriptors(3 * options["max_connections"] + 512)
    system.share_heaps()
    gc.set_threshold(2000)  # the command line's own suits short runs, not months
    with notices(reading.quiet):
        anyio.run(_serve, receiver)


async def _serve(receiver: Receiver) -> None:
    """The first signal starts the grace, and a second ends it."""
    import anyio

    from fitsstream.runtime.looped import open_runtime

    async def hurry() -> None:
        await anext(signals)
        scope.cancel()

    wanted = [signal.SIGTERM, signal.SIGINT]
    wanted += [  # SIGHUP, but not under nohup
        signal.Signals(each)
        for each in system.ENDING_SIGNALS[1:]
        if signal.getsignal(each) is not signal.SIG_IGN
    ]
    with anyio.open_signal_receiver(*wanted) as signals, anyio.CancelScope() as scope:
        async with open_runtime() as runtime, receiver:
            for url in receiver.urls:
                say(f"listening on {url}")
            await anext(signals)
            say("stopping")
            runtime.spawn(hurry)
