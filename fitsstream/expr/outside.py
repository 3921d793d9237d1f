"""Calls that name a file, such as `gtifilter('gti.fits')`.

This floor reads no files. A stage finds such calls, reads what they name, and puts a function of
values in the place of each.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from fitsstream.core.errors import UsageError
from fitsstream.expr.syntax import Expression, Operation, pointing
from fitsstream.expr.values import Value

Argument = tuple[Operation, ...]


class Bound(NamedTuple):
    """What a call becomes: `function` of these arguments, each a place or a column's name."""

    function: Callable[..., Value]
    arguments: Sequence[int | str]


class Call(NamedTuple):
    name: str
    arguments: Sequence[Argument]
    expression: Expression
    place: int
    """Among the expression's operations."""

    def text(self, n: int, default: str = "") -> str:
        """An argument that must be in quotes."""
        if n >= len(self.arguments):
            return default
        first, *more = self.arguments[n]
        if more or first.kind != "text":
            error = UsageError(f"argument {n + 1} of {self.name} must be text in quotes")
            raise pointing(error, self.expression.text, first.at)
        return first.text[1:-1]

    def column(self, n: int) -> str | None:
        """The name that is the whole of an argument, if one is."""
        first, *more = self.arguments[n]
        return first.text.strip("$") if first.kind == "name" and not more else None


def calls(expression: Expression, names: Collection[str]) -> list[Call]:
    operations, found = expression.operations, []
    starts: list[int] = []  # of the operations that made each value on the stack
    for place, operation in enumerate(operations):
        edges = [*starts[len(starts) - operation.arity :], place]
        starts[len(starts) - operation.arity :] = edges[:1]
        if operation.kind == "call" and (name := operation.text.removesuffix("()")) in names:
            arguments = [operations[a:b] for a, b in pairwise(edges)]
            found.append(Call(name, arguments, expression, place))
    return found


def with_calls_bound(expression: Expression, bound: Mapping[int, Bound]) -> Expression:
    """`bound` has what each call becomes, by its place."""
    done: list[Operation] = []
    starts: list[int] = []
    for place, operation in enumerate(expression.operations):
        edges = [*starts[len(starts) - operation.arity :], len(done)]
        starts[len(starts) - operation.arity :] = edges[:1]
        if place in bound:
            function, wanted = bound[place]
            kept: list[Operation] = []
            for each in wanted:
                if isinstance(each, str):
                    kept.append(Operation("name", f"${each}$", operation.at))
                else:
                    kept += done[edges[each] : edges[each + 1]]
            done[edges[0] :] = kept
            operation = operation._replace(arity=len(wanted), function=function)
        done.append(operation)
    return expression._replace(operations=tuple(done))
