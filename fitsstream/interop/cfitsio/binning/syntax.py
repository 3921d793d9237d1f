"""The text of `[bin ...]`, read into its axes and its weight."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TypeAlias

from fitsstream.core.errors import UsageError
from fitsstream.transports.text import read_text

Amount: TypeAlias = float | str | None
"""A number, the name of a keyword, or nothing."""

_MOST_AXES = 4
_WORD = r"[^\s,=:;()]*"
_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eED][-+]?\d+)?"
_HEXADECIMAL = r"[-+]?0[xX][\da-fA-F]{1,16}"


@dataclass(frozen=True, slots=True)
class AxisText:
    name: str = ""
    """Of a column, or the label of an expression. If both are empty, it is the default column."""
    expression: str = ""
    low: Amount = None
    high: Amount = None
    step: Amount = None


@dataclass(frozen=True, slots=True)
class WeightText:
    amount: float | str = 1.0
    """A number, or the name of a keyword or a column."""
    expression: str = ""
    reciprocal: bool = False


@dataclass(frozen=True, slots=True)
class Request:
    axes: tuple[AxisText, ...]
    weight: WeightText
    misread: tuple[str, ...]
    """What CFITSIO takes in another way."""


def parse_request(text: str) -> Request:
    text = text.strip()
    if text.startswith("@"):
        lines = read_text(text[1:].strip()).split("\n")
        text = " ".join(line.strip() for line in lines if not line.lstrip().startswith("//"))
    return _Reader(text.strip()).request()


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._at = text, 0
        self._misread: list[str] = []

    def request(self) -> Request:
        axes = self._listed_axes() if self._take(r"\(") else self._axes()
        if len(axes) > _MOST_AXES:
            raise self._error(f"an image can have {_MOST_AXES} axes, not {len(axes)}")
        weight = self._weight() if self._take(";") else WeightText()
        if not self._sees("$"):
            raise self._expected("the end")
        return Request(tuple(axes), weight, tuple(dict.fromkeys(self._misread)))

    def _listed_axes(self) -> list[AxisText]:
        """`(X, Y) = 1:512:2`. A name there is taken as it is, whatever signs it holds."""
        names = [self._take(r"[^\s,)]*")]
        while not self._take(r"\)"):
            if self._sees("$"):
                raise self._expected("a closing )")
            self._take(",")
            names.append(self._take(r"[^\s,)]*"))
        self._take("=")
        shared = self._range(AxisText())
        return [replace(shared, name=name) for name in names]

    def _axes(self) -> list[AxisText]:
        axes = [self._axis()]
        while not self._sees(";|$"):
            if not self._take(",") and not self._sees(r"[^=:()]"):
                raise self._expected("a comma")
            axes.append(self._axis())
        first = axes[0]
        has_limits = isinstance(first.low, float) or isinstance(first.high, float)
        if len(axes) == 1 and not (first.name or has_limits):  # `[bin 4]` is for both X and Y
            axes.append(AxisText(step=first.step if isinstance(first.step, float) else None))
        return axes

    def _axis(self) -> AxisText:
        if self._sees(rf"(?:{_DECIMAL}|{_HEXADECIMAL})(?![^\s,=:;(])|{_WORD}:"):
            return self._range(AxisText())
        axis = AxisText(self._take(_WORD), self._expression())
        return self._range(axis) if self._take("=") else axis

    def _range(self, axis: AxisText) -> AxisText:
        """`min:max:step`, of which any may be empty; `min:max`; or a step alone."""
        first = self._amount()
        if not self._colon():
            return replace(axis, step=first)
        high = self._amount()
        return replace(axis, low=first, high=high, step=self._amount() if self._colon() else None)

    def _colon(self) -> bool:
        before = self._at
        if not self._take(":"):
            return False
        if self._at > before + 1 and self._text[before - 1] not in " =:,":
            self._misread.append("it takes a blank before a colon as the end of an axis")
        return True

    def _amount(self) -> Amount:
        word = self._take(_WORD)
        if re.fullmatch(_HEXADECIMAL, word):
            return float(int(word, 16))
        if not re.fullmatch(_DECIMAL, word, re.ASCII):
            return word or None
        value = float(word.replace("D", "E"))
        if not math.isfinite(value):
            raise self._error(f"{word} is too large")
        if value != float(word.partition("D")[0]):
            self._misread.append(f"it drops the exponent of {word}")
        return value

    def _weight(self) -> WeightText:
        reciprocal = bool(self._take("/"))
        if expression := self._expression():
            return WeightText(expression=expression, reciprocal=reciprocal)
        amount = self._amount()
        return WeightText(1.0 if amount is None else amount, reciprocal=reciprocal)

    def _expression(self) -> str:
        """What the round brackets here hold, if there are any."""
        if not self._take(r"\("):
            return ""
        start, depth = self._at, 1
        for token in re.compile(r"""'[^']*'|"[^"]*"|\$[^$]*\$|[()]""").finditer(self._text, start):
            depth += (token[0] == "(") - (token[0] == ")")
            if not depth:
                if not (inside := self._text[start : token.start()].strip()):
                    raise self._expected("an expression")
                self._at = token.end()
                return inside
        raise self._error(f"the ( at character {start} is never closed")

    def _sees(self, pattern: str) -> re.Match[str] | None:
        return re.compile(rf"\s*+({pattern})").match(self._text, self._at)

    def _take(self, pattern: str) -> str:
        match = self._sees(pattern)
        if match is None or not match[1]:
            return ""
        self._at = match.end()
        return match[1]

    def _expected(self, what: str) -> UsageError:
        rest = self._text[self._at :].strip()
        return self._error(f"expected {what}, found {repr(rest[:20]) if rest else 'the end'}")

    def _error(self, message: str) -> UsageError:
        shown = self._text if len(self._text) <= 200 else self._text[:200] + "..."
        return UsageError(f"[bin {shown}]: {message}")
