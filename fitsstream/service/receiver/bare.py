"""Bare FITS on tcp, tls and unix sockets.

The only acknowledgement is how the connection ends: in good order once every file on it is safe,
and otherwise with a line that says why, and a reset.
"""

from __future__ import annotations

from contextlib import AsyncExitStack

import anyio

from fitsstream.core.errors import FitsError
from fitsstream.pipeline.splitting import Splitter
from fitsstream.service.receipts import log
from fitsstream.service.receiver.arrivals import recording
from fitsstream.service.receiver.door import Caller
from fitsstream.service.receiver.intake import Intake
from fitsstream.service.receiver.site import Site, stopping
from fitsstream.service.receiver.unpacking import unpacked_in_turn
from fitsstream.transports.lulls import with_lulls
from fitsstream.transports.net.sockets import Connection


async def serve_bare(caller: Caller, site: Site) -> None:
    connection, tls = caller.connection, caller.listener.tls
    with site.in_flight() as flight:
        try:
            if tls is not None:
                # Even one too many shakes hands, briefly, or it could not read its refusal.
                with site.between_files(), anyio.move_on_after(None if caller.admit() else 1):
                    await connection.start_tls(tls)
            if not caller.admit():
                with anyio.move_on_after(1):  # a reset any sooner would fail the peer's connect
                    await connection.read()
                raise site.door.busy()
            failure = await _take_files(connection, site)
        except FitsError as error:
            site.refused(connection.name, failure := error.message)
        except Exception as error:  # one sender's trouble must not end the receiver
            log.exception("failed on a connection from %s", connection.name)
            failure = repr(error)
        finally:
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
        source = await stack.enter_async_context(unpacked_in_turn(connection, site))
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
