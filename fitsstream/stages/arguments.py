"""The arguments that several stages take: text, lists and expressions."""

from __future__ import annotations

import re
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from fitsstream.core.errors import LimitError, UsageError
from fitsstream.core.limits import Limits
from fitsstream.expr.program import check_calls
from fitsstream.expr.syntax import Expression, parse
from fitsstream.hdu.view import AsyncHDU
from fitsstream.stream.stage import Late
from fitsstream.transports.endpoints import location
from fitsstream.transports.files import file_type
from fitsstream.transports.text import read_text


def require_text(given: object, what: str) -> str:
    if not isinstance(given, str):
        raise UsageError(f"{what} is given as text, not as {type(given).__name__}")
    return given


def listed(given: Iterable[str | Iterable[str]], stage: str) -> list[str]:
    """A stage's arguments, each of which is text or a list of texts."""
    groups = [each if isinstance(each, list | tuple) else [each] for each in given]
    return [require_text(each, f"a name for {stage}") for group in groups for each in group]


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


def read_later(source: object, read: Callable[..., Any], *args: Any) -> Any:
    """`read(*args)` when the stage runs; or now, if its source can be read only once."""
    path = location(source)
    lasting = path not in (None, "-") and file_type(path or "") in (None, stat.S_IFREG)
    return Late(read, *args) if lasting else read(*args)


async def parsed(text: str, hdu: AsyncHDU) -> Expression:
    """The expression, once the header has any counts that it mentions."""
    expression = parse(text, hdu._input.limits.expression)
    check_calls(expression)
    if any(re.search("(?i)NAXIS2|[PG]COUNT", each.text) for each in expression.operations):
        await hdu._input.settle()
    return expression


def caution(expression: Expression, hdu: AsyncHDU) -> None:
    if expression.cautions:
        hdu.warn("precedence", "; ".join(expression.cautions))
