"""An expression as a stage's argument: checked at once, and bound to each HDU."""

from __future__ import annotations

import re
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, suppress
from functools import partial

from fitsstream.core.errors import LimitError
from fitsstream.core.limits import Limits
from fitsstream.data.batch import Batch
from fitsstream.data.images import Slab
from fitsstream.data.scaling import Array
from fitsstream.expr.program import PixelProgram, RowProgram, check_calls
from fitsstream.expr.syntax import OUTSIDE, Expression, parse
from fitsstream.expr.values import Value
from fitsstream.hdu.given import tell
from fitsstream.hdu.view import AsyncHDU
from fitsstream.stages.arguments import read_later, require_text
from fitsstream.stages.window import BATCHES, PIXELS, with_neighbours
from fitsstream.stream.stage import Late
from fitsstream.transports.text import read_text

_ARITHMETIC = r"\w[-+*/]\w"


def expression_text(given: str) -> str | Late:
    """The expression with its syntax checked, or the way to read that in the file `@path`."""
    require_text(given, "an expression (map_batches takes a function)")
    return read_later(given[1:], _in_file, given[1:]) if given.startswith("@") else _checked(given)


def _in_file(path: str) -> str:
    return _checked(read_text(path))


def _checked(text: str) -> str:
    with suppress(LimitError):  # the pipeline's own limit is known only when it runs
        check_calls(parse(text, Limits().expression))
    return text


async def parsed(text: str, hdu: AsyncHDU) -> Expression:
    """The expression, once the header has any counts that it mentions."""
    limits = hdu._input.limits
    warn = partial(tell, hdu._stored)  # each expression has its own say
    expression = parse(text, limits.expression)._replace(warn=warn, limits=limits)
    check_calls(expression)
    if any(re.search("(?i)NAXIS2|[PG]COUNT", each.text) for each in expression.operations):
        await hdu._input.settle()
    if any(each.kind == "call" and each.text[:-2] in OUTSIDE for each in expression.operations):
        from fitsstream.stages.outside import with_files_read

        return await with_files_read(expression, hdu)
    return expression


async def evaluated(
    programs: Sequence[RowProgram], batches: AsyncIterator[Batch]
) -> AsyncGenerator[tuple[Batch, list[Value]], None]:
    """The rows of a table, in order, with what the programs give for them.

    A batch waits for the rows that its offsets reach, and is cut up if its values would be large.
    """
    async with aclosing(with_neighbours(batches, BATCHES, programs)) as pieces:
        async for batch, neighbours in pieces:
            yield batch, [program(batch, neighbours) for program in programs]


async def evaluated_pixels(
    program: PixelProgram, slabs: AsyncIterator[Slab]
) -> AsyncGenerator[Array, None]:
    """What the program gives for an image: flat runs of pixels, masked or NaN where null."""
    async with (
        aclosing(slab.data.reshape(-1) async for slab in slabs) as runs,
        aclosing(with_neighbours(runs, PIXELS, [program])) as pieces,
    ):
        async for pixels, neighbours in pieces:
            yield program.values(pixels, neighbours)


def caution(expression: Expression, hdu: AsyncHDU) -> None:
    if expression.cautions:
        hdu.warn("precedence", "; ".join(expression.cautions))
    bare = re.sub(r"""\$[^$]*\$|'[^']*'|"[^"]*\"""", " ", expression.text)
    for name in hdu.columns if re.search(_ARITHMETIC, bare) else ():
        if re.search(_ARITHMETIC, name) and re.search(
            rf"(?i)(?<![\w#]){re.escape(name)}(?!\w)", bare
        ):
            hdu.warn(
                "odd-name", f"{name} is worked out; for the column of that name write ${name}$"
            )
