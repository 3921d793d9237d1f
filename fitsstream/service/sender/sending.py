"""`send`: its arguments, and the run that they ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from fitsstream.core.arguments import checked
from fitsstream.core.errors import UsageError
from fitsstream.pipeline.file_lists import has_fits_suffix
from fitsstream.runtime import pool
from fitsstream.runtime.looped import offload
from fitsstream.service.receipts import Receipt
from fitsstream.service.sender.dispatch import Options, open_dispatch
from fitsstream.service.sender.planning import Planned, is_folder, plan_for
from fitsstream.service.sender.tally import Tally, raise_together
from fitsstream.transports.net.urls import parse_address


@checked
async def send(
    *sources: object,
    to: str,
    parallel: int = 4,
    rate: int | None = None,
    token: str | None = None,
    file_gap: float | None = None,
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
        on_receipt: Called with the receipt of each file that is accepted.
        on_progress: Called with the bytes sent, and the total if all sources are files.
    """
    options = Options(
        to=to, parallel=parallel, rate=rate, token=token, file_gap=file_gap, on_receipt=on_receipt
    )
    tally = Tally(lambda now: on_progress and on_progress(now.bytes, now.shown_total))
    return await run(sources, options, tally)


async def run(sources: Sequence[object], options: Options, tally: Tally) -> list[Receipt | None]:
    address = parse_address(options.to)
    if not sources:
        raise UsageError("send needs at least one source")
    name = address.path.rpartition("/")[2] if address.is_http else ""
    if any(map(is_folder, sources)) and not has_fits_suffix(name):
        name = ""  # a folder can only go to a folder
    with pool.in_use:
        plan = await offload(plan_for, sources)
        if name and len(plan.items) > 1:
            raise UsageError("several sources need a URL that ends in /", source=address.name)
        for item in plan.items:
            item.name = name or item.name
        tally.is_tree = any(isinstance(each, Planned) and each.is_found for each in plan.items)
        tally.files = tally.ends["failed"] = len(plan.failures)
        async with open_dispatch(options, tally, is_named=bool(name)) as dispatch:
            outcomes = await dispatch.send(plan.items)
    errors = [outcomes[item].error for item in plan.items if item in outcomes]
    raise_together([*plan.failures, *dispatch.failures, *filter(None, errors)])
    return [(outcomes[item].receipts or [None])[-1] for item in plan.items]
