"""Binds the calls in an expression that read good times or a region."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from fitsstream.core.errors import FitsError
from fitsstream.expr.outside import Bound, Call, calls, with_calls_bound
from fitsstream.expr.syntax import Expression, pointing
from fitsstream.hdu.view import AsyncHDU
from fitsstream.stages.times import calls as time_calls


async def _regfilter(call: Call, hdu: AsyncHDU) -> Bound:
    from fitsstream.stages import regions  # here, so that good times start without it

    return await regions.bind(call, hdu)


_BINDERS: dict[str, Callable[[Call, AsyncHDU], Awaitable[Bound]]] = {
    "gtifilter": time_calls.bind,
    "gtifind": time_calls.bind,
    "gtioverlap": time_calls.bind,
    "regfilter": _regfilter,
}


async def with_files_read(expression: Expression, hdu: AsyncHDU) -> Expression:
    bound = {}
    for call in calls(expression, _BINDERS):
        try:
            bound[call.place] = await _BINDERS[call.name](call, hdu)
        except FitsError as error:
            raise pointing(error, expression.text, expression.operations[call.place].at) from None
    return with_calls_bound(expression, bound)
