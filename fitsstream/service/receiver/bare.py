"""Bare FITS on tcp, tls and unix sockets.

The only acknowledgement is how the connection ends: in good order once every file on it is safe,
and otherwise with a line that says why, and a reset.
"""

from __future__ import annotations

from contextlib import AsyncExitStack, closing
from functools import partial

import anyio

from fitsstream.core.errors import FitsError, TransportError
from fitsstream.pipeline.splitting import Splitter
from fitsstream.service.receipts import log
from fitsstream.service.receiver.intake import Intake, recording
from fitsstream.service.receiver.site import Site, stopping
from fitsstream.transports.base import ByteSource
from fitsstream.transports.lulls import with_lulls
from fitsstream.transports.net.sockets import Connection, Listener
from fitsstream.transports.packing import unpacked


async def serve_bare(listener: Listener, site: Site) -> None:
    """Accept senders until cancelled. Each is served by a task that outlives this one."""
    with closing(listener):
        while True:
            try:
                connection = await listener.accept(site.rules.idle, site.share)
            except TransportError as error:  # out of descriptors, most likely, which passes
                log.warning("%s", error)
                await anyio.sleep(1)
            else:
                site.runtime.spawn(partial(_serve, connection, listener, site))


async def _serve(connection: Connection, listener: Listener, site: Site) -> None:
    with closing(connection), site.in_flight() as flight:
        admitted = site.admit(connection)
        try:
            if listener.tls is not None:
                # Even one too many shakes hands, briefly, or it could not read its refusal.
                with site.between_files(), anyio.move_on_after(None if admitted else 1):
                    await connection.start_tls(listener.tls)
            if not admitted:
                with anyio.move_on_after(1):  # a reset any sooner would fail the peer's connect
                    await connection.read()
                raise site.busy()
            failure = await _take_files(connection, site)
        except FitsError as error:
            site.refused(connection.name, failure := error.message)
        except Exception as error:  # one sender's trouble must not end the receiver
            log.exception("failed on a connection from %s", connection.name)
            failure = repr(error)
        finally:
            site.release(connection)
            if flight.cancel_called:
                connection.refuse(stopping().message)
        if failure is None:
            await connection.finish()
        else:
            connection.refuse(failure)
            await connection.part()


async def _take_files(connection: Connection, site: Site) -> str | None:
    """Take in every file, past any that are refused. Gives the first reason for a refusal."""
    failure = None
    async with AsyncExitStack() as stack:
        with site.between_files():
            source: ByteSource = await stack.enter_async_context(
                unpacked(connection, site.runtime, site.share)
            )
        if site.rules.file_gap is not None:
            watched = with_lulls(source, site.runtime, site.rules.file_gap)
            source = await stack.enter_async_context(watched)
        splitter = Splitter(source, site.rules.limits)
        while True:
            intake = Intake(site, connection.name)
            with site.between_files():
                file = await splitter.next_file(intake.warn_later)
            if file is None:
                return failure
            async with recording(file, site, None) as arrival:
                receipt, _ = await intake.run(arrival)
            failure = failure or receipt.error
            if not arrival.ended:
                return receipt.error
