"""An expression over the keywords of a header, which differ from file to file.

A keyword that is missing is null, and one in quotes may be a number. Which of its readings is
meant shows only in how the expression uses it, so they are tried in turn until the types agree.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from itertools import islice, product
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.core.header import Header
from fitsstream.core.lookup import number
from fitsstream.expr.program import Program
from fitsstream.expr.syntax import Expression, Operation, parse
from fitsstream.expr.values import Value

_NULLS = [Value(np.asarray(each), np.asarray(True)) for each in (0, "", False)]
_MOST_TRIES = 5000
# Quoted text, which is left alone; or a keyword that would read as a subtraction.
_HYPHENATED = re.compile(r"""'[^']*'|"[^"]*"|\$[^$]+\$|([A-Za-z_]\w*(?:-\w+)+)""")
_STANDARD = r"(?i)(?:DATE|TIME|MJD|OBSGEO)-[A-Z]+"


class _Bound(Program):
    def __init__(self, expression: Expression, values: Mapping[str, Value]) -> None:
        self._values = values
        super().__init__(expression, Header(), ())

    def _special(self, name: str) -> Value | Callable[[Any], Value] | None:
        return super()._special(name) or self._variable(name, [])

    def _variable(self, name: str, later: list[Operation]) -> Callable[[Any], Value] | None:
        value = self._values.get(name.upper())
        return None if value is None else lambda source: value


class HeaderTest:
    def __init__(self, text: str, depth: int) -> None:
        self._text, self._depth = text, depth
        self._known: dict[str, bool] = {}

    @property
    def needs_counts(self) -> bool:
        """Whether it speaks of what an earlier stage may learn only at the end of an HDU."""
        return re.search("(?i)NAXIS|[PG]COUNT|CHECKSUM|DATASUM", self._text) is not None

    @property
    def never_found(self) -> list[str]:
        """The keywords that no header has had so far."""
        return [name for name, found in self._known.items() if not found]

    def __call__(self, header: Header, warn: Callable[[str, str], object]) -> bool:
        def quoted(match: re.Match[str]) -> str:
            is_keyword = match[1] and (match[1] in header or re.fullmatch(_STANDARD, match[1]))
            return f"${match[1]}$" if is_keyword else match[0]

        expression = parse(_HYPHENATED.sub(quoted, self._text), self._depth)
        if expression.cautions:
            warn("precedence", "; ".join(expression.cautions))
        readings = {name: _readings(header, name) for name in _keywords(expression, header)}
        for name in readings:
            self._known[name] = self._known.get(name, False) or name in header
        result, values = self._first_that_agrees(expression, readings)
        for name, value in values.items():
            if value.nulls is not None and header.get(name) is not None:
                warn("keyword-type", f"{name} is {header[name]!r}, and so counts as missing here")
        return bool(result.data) and not (result.nulls is not None and bool(result.nulls))

    def _first_that_agrees(
        self, expression: Expression, readings: dict[str, list[Value]]
    ) -> tuple[Value, dict[str, Value]]:
        failure = None
        for choice in islice(product(*readings.values()), _MOST_TRIES):
            values = dict(zip(readings, choice, strict=True))
            try:
                result = _Bound(expression, values).sample
            except StageError as error:
                failure = failure or error
                continue
            if result.data.ndim:
                raise StageError("the expression must give one value from the keywords alone")
            if result.kind == "logical":
                return result, values
            failure = failure or StageError(f"the expression is {result.kind}, not true or false")
        assert failure is not None
        raise failure


def _keywords(expression: Expression, header: Header) -> dict[str, None]:
    names = {}
    for each in expression.operations:
        name = each.text.removeprefix("#").strip("$").upper()
        if each.kind == "name":
            names[name] = name in header or name not in ("T", "TRUE", "F", "FALSE")
        elif each.kind == "keyword" and name not in ("PI", "E", "DEG", "NULL", "SNULL"):
            names[name] = True
    return dict.fromkeys(name for name, is_keyword in names.items() if is_keyword)


def _readings(header: Header, name: str) -> list[Value]:
    """The likeliest first. Text that is no number may yet be compared with one, as a null."""
    value = header.get(name)
    if isinstance(value, list):
        value = "\n".join(value)
    if value is None or isinstance(value, complex):
        return _NULLS
    if isinstance(value, bool):
        return [Value.of(value)]
    if not isinstance(value, str):
        return [Value.of(value), Value.of(str(value))]
    meant = number(header, name)
    return [Value.of(value.rstrip()), _NULLS[0] if meant is None else Value.of(meant)]
