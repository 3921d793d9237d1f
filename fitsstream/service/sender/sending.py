"""`send`: its arguments, and the run that they ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from fitsstream.core.arguments import checked
from fitsstream.core.errors import TransportError, UsageError
from fitsstream.core.limits import Limits
from fitsstream.pipeline.extended_names import is_extended_name
from fitsstream.pipeline.file_lists import NoFiles, has_fits_suffix
from fitsstream.runtime import pool
from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import Receipt, log
from fitsstream.service.sender.dispatch import open_dispatch
from fitsstream.service.sender.options import Options
from fitsstream.service.sender.planning import (
    Plan,
    Planned,
    Stream,
    is_folder,
    mind_packing,
    plan_for,
)
from fitsstream.service.sender.tally import Tally, raise_together
from fitsstream.stream.stage import Stage
from fitsstream.transports.endpoints import location, scheme_of
from fitsstream.transports.net.urls import parse_address, shown
from fitsstream.transports.packing import strip_packing


@checked
async def send(
    *sources: object,
    to: str,
    parallel: int = 4,
    rate: int | None = None,
    token: str | None = None,
    file_gap: float | None = None,
    then: Stage | None = None,
    strict: bool = False,
    limits: Limits | None = None,
    remove_sent: bool = False,
    watch: bool = False,
    idle: float | None = None,
    poll: float | None = None,
    on_receipt: Callable[[Receipt], object] | None = None,
    on_progress: Callable[[int, int | None], object] | None = None,
) -> list[Receipt | None]:
    """Send each source, and give its receipt: the last, for a stream, and None over a bare socket.

    A file that the receiver lists already is passed over, with a receipt that says "duplicate".
    A source that fails does not stop the others. Its error is raised at the end, with a note for
    each further one.

    Args:
        sources: Any source of bytes that `read` takes. A file or a URL keeps its name, and
            the files of a folder keep their paths from there. A name with CFITSIO's brackets
            is sent as what they make of the file.
        to: The receiver. An HTTP path that ends in / is a folder; any other is the file's name.
        parallel: How many sources are under way at once.
        rate: Bytes a second, for all of them together.
        token: The bearer token for HTTP.
        file_gap: Seconds of silence behind a complete HDU that end a file in a stream.
        then: Stages for each source to go through first. If they leave nothing, it gives None.
        strict: Make every warning of those stages an error.
        limits: Caps on what those stages hold at once.
        remove_sent: Remove each file once the receiver has stored it, unless it has changed.
        watch: Go on with each new file of one folder or glob. Only `on_receipt` gets receipts.
        idle: End a watch after this many seconds with nothing to send.
        poll: Watch a network mount: a file is finished when it has not changed for so long.
        on_receipt: Called with the receipt of each file that is accepted.
        on_progress: Called with the bytes sent, and the total if all sources are files.
    """
    options = Options(
        to=to,
        parallel=parallel,
        rate=rate,
        token=token,
        file_gap=file_gap,
        then=then,
        strict=strict,
        limits=limits,
        remove_sent=remove_sent,
        watch=watch,
        idle=idle,
        poll=poll,
        on_receipt=on_receipt,
    )
    tally = Tally(lambda now: on_progress and on_progress(now.bytes, now.shown_total))
    return await run(sources, options, tally)


async def run(sources: Sequence[object], options: Options, tally: Tally) -> list[Receipt | None]:
    address = parse_address(options.to)
    if not sources:
        raise UsageError("send needs at least one source")
    if options.remove_sent and not address.is_http:
        raise UsageError("--remove-sent needs HTTP, as a bare socket confirms no digest")
    name = address.path.rpartition("/")[2] if address.is_http else ""
    if (options.watch or any(map(is_folder, sources))) and not has_fits_suffix(name):
        name = ""  # a folder can only go to a folder
    with pool.in_use:
        if options.watch:
            await _watch(sources, name, options, tally)
            return []
        plan = await offload(_planned, sources, name, options)
        tally.is_tree = any(isinstance(each, Planned) and each.is_found for each in plan.items)
        tally.files = tally.ends["failed"] = len(plan.failures)
        async with open_dispatch(options, tally, is_named=bool(name)) as dispatch:
            outcomes = await dispatch.send(plan.items, may_be_there=tally.is_tree)
    ended = [outcomes[item] for item in plan.items if item in outcomes]
    failures = [*plan.failures, *dispatch.refusals, *(e.error for e in ended if e.error)]
    if dispatch.trouble is not None and dispatch.trouble not in failures:
        failures.append(dispatch.trouble)
    if left := len(plan.items) - len(ended):
        tally.ends["failed"] += left
        failures.append(TransportError(f"{left} not tried, as no file gets through"))
    raise_together(failures)
    return [each.receipts[-1] if each.receipts else None for each in ended]


def _planned(sources: Sequence[object], name: str, options: Options) -> Plan:
    """`name` is that of the one file, if the URL gives it."""
    plan = plan_for(sources)
    if name and len(plan.items) > 1:
        raise UsageError("several sources need a URL that ends in /", source=shown(options.to))
    for item in plan.items:
        if isinstance(item, Stream):
            if options.remove_sent and not _is_path(item.source):
                raise UsageError("--remove-sent is only for whole files on this machine")
            item.name = item.name if options.then is None else strip_packing(item.name)
        elif name and options.then is None:
            with suppress(OSError), open(item.path, "rb") as file:
                mind_packing(name, file.read(6))
        item.name = name or item.name
    if options.remove_sent:  # the run before may have taken them all
        for lack in [each for each in plan.failures if isinstance(each, NoFiles)]:
            log.warning("%s", lack)
            plan.failures.remove(lack)
    return plan


def _is_path(source: object) -> bool:
    return location(source) not in (None, "-") and not (
        scheme_of(source) or is_extended_name(source)
    )


async def _watch(sources: Sequence[object], name: str, options: Options, tally: Tally) -> None:
    from fitsstream.service.sender.watching import watch

    if len(sources) > 1 or (pattern := location(sources[0])) is None:
        raise UsageError("--watch takes one folder, or one glob in quotes")
    if name:
        raise UsageError("--watch needs a URL that ends in /", source=shown(options.to))
    tally.is_tree = True
    async with open_dispatch(options, tally, is_named=False) as dispatch:
        await watch(pattern, dispatch, options, tally)
