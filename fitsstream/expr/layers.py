"""Expressions over several images at once."""

from __future__ import annotations

from typing import Any

from fitsstream.core.header import Header
from fitsstream.data.scaling import Array
from fitsstream.data.schema import suggestion
from fitsstream.expr.program import PixelProgram
from fitsstream.expr.steps import Load
from fitsstream.expr.syntax import Expression, Operation
from fitsstream.expr.values import Value


class Layers:
    """The same run of pixels in each image, by names in capitals. The stage's own is X."""

    def __init__(self, runs: dict[str, Array]) -> None:
        self.runs = runs

    def __len__(self) -> int:
        return len(self.runs["X"])


def names_in(expression: Expression) -> set[str]:
    return {each.text.strip("$").upper() for each in expression.operations if each.kind == "name"}


class LayeredProgram(PixelProgram):
    """Over Layers. An image's name hides a keyword or a constant such as F."""

    def __init__(
        self, expression: Expression, header: Header, empty: Any, known: list[str]
    ) -> None:
        """`known` has the names of all the images, also those that it does not use."""
        self._others, self._known = set(empty.runs) - {"X"}, known
        super().__init__(expression, header, empty)

    def _named(self, operation: Operation, later: list[Operation]) -> Value | Load:
        name = operation.text.strip("$").upper()
        if operation.kind == "name" and name in self._others:
            return lambda layers: Value.of(layers.runs[name])
        return super()._named(operation, later)

    def _pixels(self, pixels: Any) -> Value:
        return super()._pixels(pixels.runs["X"])

    def _unknown(self, name: str) -> str:
        hint = suggestion(name, [*self._known, *self._header])
        return f"the pixel is X, and there is no image or keyword {name}{hint}"
