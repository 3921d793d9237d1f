"""The receiver: its options, and its life from binding to the last file."""

from __future__ import annotations

import ipaddress
import os
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager, closing
from dataclasses import replace
from functools import partial
from typing import Any, Self

from anyio import get_cancelled_exc_class

from fitsstream.core.arguments import checked
from fitsstream.core.errors import UsageError, needs_extra
from fitsstream.core.limits import Limits
from fitsstream.pipeline.naming import NameTemplate
from fitsstream.runtime import pool, system
from fitsstream.runtime.blocking import Task
from fitsstream.runtime.looped import offload, open_runtime
from fitsstream.service.receipts import Receipt, Refusal
from fitsstream.service.receiver.bare import serve_bare
from fitsstream.service.receiver.folder import Folder
from fitsstream.service.receiver.names import ReceiverTemplate
from fitsstream.service.receiver.site import Rules, Site
from fitsstream.service.receiver.uploads import Uploads
from fitsstream.stream.stage import Stage, settled, steps_of
from fitsstream.transports.net.sockets import Listener
from fitsstream.transports.net.urls import Address, checked_token, parse_address


class Receiver:
    """Takes files into `folder` for the length of an `async with` block.

    Leaving the block lets files in flight finish; a cancellation cuts them at once. The options
    are those of `fitsstream receive`.

    Args:
        folder: Made if it is not there.
        listen: tcp://, tls://, unix://, http:// or https:// URLs. Port 0 takes a free one.
        stages: What each file is put through.
        name: For files that come without one; `{KEYWORD}` stands for a value from the headers.
        keywords: Those whose values go into each receipt.
        token: The bearer token that HTTP senders must give.
        insecure: Listen beyond loopback even with no token and no client certificates.
        strict: Refuse a file for any warning, a stale checksum among them.
        limits: Caps on what is held at once.
        file_gap: Seconds of silence behind a complete HDU that end a file on a bare socket.
        idle: Seconds of silence after which a sender is cut off.
        grace: Seconds that files in flight have to finish when the block is left.
        max_connections: Over all listeners. Each needs two descriptors.
        max_size: Bytes in one file.
        max_quarantine: Bytes in the quarantine.
        on_receipt: Called with each receipt, once it is in the log.
    """

    urls: tuple[str, ...] = ()
    """Where it is listening."""

    @checked
    def __init__(
        self,
        folder: str | os.PathLike[str],
        *listen: str,
        stages: Stage | None = None,
        name: str | None = None,
        keywords: Iterable[str] = (),
        token: str | None = None,
        insecure: bool = False,
        strict: bool = False,
        limits: Limits | None = None,
        file_gap: float | None = None,
        idle: float = 300,
        grace: float = 30,
        max_connections: int = 256,
        max_size: int = 1 << 40,
        max_quarantine: int = 10 << 30,
        on_receipt: Callable[[Receipt], object] | None = None,
    ) -> None:
        if not listen:
            raise UsageError("a receiver needs at least one URL to listen on")
        if min(idle, max_connections, max_size, 1 if file_gap is None else file_gap) <= 0:
            raise UsageError("idle, file_gap, max_connections and max_size must be above 0")
        if file_gap is not None and file_gap >= idle:
            raise UsageError(
                f"the file gap must be shorter than the idle limit of {idle:g} seconds"
            )
        system.require_posix("a receiver")
        self._addresses = [_listening_address(url) for url in listen]
        for address in () if insecure else self._addresses:
            _require_guard(address, token)
        self._rules = Rules(
            stages=Stage(*(() if stages is None else steps_of(stages))),
            template=None if name is None else ReceiverTemplate(name),
            keywords=(keywords,) if isinstance(keywords, str) else tuple(keywords),
            token=None if token is None else checked_token(token),
            strict=strict,
            limits=limits or Limits(),
            file_gap=file_gap,
            idle=idle,
            max_connections=max_connections,
            max_size=max_size,
            on_receipt=on_receipt,
        )
        self._folder = Folder(folder, max_quarantine)
        self._grace = grace
        self._running: AbstractAsyncContextManager[None] | None = None

    async def __aenter__(self) -> Self:
        self._running = self._run()
        await self._running.__aenter__()
        return self

    async def __aexit__(self, *exception: Any) -> bool | None:
        assert self._running is not None
        return await self._running.__aexit__(*exception)

    @asynccontextmanager
    async def _run(self) -> AsyncIterator[None]:
        if any(address.is_http for address in self._addresses):
            with needs_extra("http", "HTTP"):
                from fitsstream.service.receiver.server import serve_http
                from fitsstream.service.receiver.web import Application
        with pool.in_use, ExitStack() as stack:
            rules = replace(self._rules, stages=await offload(settled, self._rules.stages))
            listeners = [stack.enter_context(closing(Listener(each))) for each in self._addresses]
            recovered = await offload(stack.enter_context(closing(self._folder)).open)
            if rules.template is not None:
                await offload(_require_room_for, rules.template, self._folder)
            self.urls = tuple(listener.url for listener in listeners)
            async with open_runtime() as runtime:
                site = Site(self._folder, rules, runtime)
                for receipt in recovered:
                    site.announce(receipt)
                runtime.spawn((uploads := Uploads(site)).sweep)
                bare: list[Task[None]] = []
                for listener in listeners:
                    if listener.address.is_http:
                        web = partial(serve_http, site=site, application=Application(site, uploads))
                        runtime.spawn(partial(site.door.keep, listener, web))
                    else:
                        plain = partial(serve_bare, site=site)
                        bare.append(runtime.spawn(partial(site.door.keep, listener, plain)))
                grace = self._grace
                try:
                    yield
                except get_cancelled_exc_class():
                    grace = 0
                    raise
                finally:
                    # HTTP stays up, and refuses new files itself: an upload takes many requests.
                    for task in bare:
                        await task.stop()
                    await site.stop(grace)


def _require_room_for(template: NameTemplate, folder: Folder) -> None:
    """The folders that a template spells out must be able to hold files."""
    fixed = template.text.partition("{")[0].rpartition("/")[0]
    try:
        path = folder.path_of(fixed) if fixed else folder.root
    except Refusal as refusal:
        raise UsageError(refusal.message, source=template.text) from None
    if not next(each for each in (path, *path.parents) if each.exists()).is_dir():
        raise UsageError(f"a file stands where {fixed} needs a folder", source=template.text)


def _listening_address(url: str) -> Address:
    address = parse_address(url)
    plain = Address(scheme="", url="")
    if address.is_http and address.path.strip("/"):
        fault = "a receiver listens on a host and port, with no path"
    elif not address.is_tls and (address.cert or address.key or address.ca):
        fault = "certificates need https://"
    elif any(
        getattr(address, x) != getattr(plain, x) for x in ("timeout", "retries", "token_file")
    ):
        fault = "a receiver's URL takes only cert, key and ca; see --idle and --token-file"
    else:
        return address
    raise UsageError(fault, source=address.name)


def _require_guard(address: Address, token: str | None) -> None:
    if address.scheme == "unix" or _is_loopback(address.host):
        return
    if address.ca is None and not (address.is_http and token is not None):
        ways = "a token, or https://" if address.is_http else "tls://"
        raise UsageError(
            f"anyone who can reach this address could send files; use {ways} with client "
            "certificates (#ca=FILE), or say --insecure",
            source=address.name,
        )


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
