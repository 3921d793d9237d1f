"""From the text of an expression to its operations, in the order in which they are done.

The result is postfix, so a chain of ten thousand `||` needs no recursion to check or to run.
Precedence is CFITSIO's, which is not C's: docs/expressions.md has the table.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from fitsstream.core.errors import FitsError, LimitError, UsageError
from fitsstream.core.limits import DEFAULT_LIMITS, Limits

E = TypeVar("E", bound=FitsError)

_WORDS = "eq|ne|lt|le|gt|ge|and|or|not|xor"
_TOKEN = re.compile(
    rf"""(?P<skip>\s+|//[^\n]*)
    |(?P<number>0x[0-9a-f]+|0o[0-7]+|0b[01]+
        |(?:\d+(?:\.(?!(?:{_WORDS})\.)\d*)?|\.\d+)(?:[ed][+-]?\d+)?)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<symbol>\.(?:{_WORDS})\.|(?:{_WORDS})\.(?!(?:{_WORDS})\.)|(?:and|or|not)\b
        |\(\s*(?:int|float|double)\s*\)
        |\*\*|\^\^|&&|\|\||<<|>>|[=!<>]=|=[<>]|[-+*/%^&|!~<>=?:,()\[\]{{}}])
    |(?P<keyword>\#(?:\w+|\$[^$]+\$))
    |(?P<name>[a-z_]\w*|\$[^$]+\$)""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_SPELLINGS = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "and": "&&",
    "or": "||",
    "not": "!",
    "xor": "^^",
    "=<": "<=",
    "=>": ">=",
    "^": "**",
    "(double)": "(float)",
}
_LEVELS = ["?", "||", "&&", "", "== != ~ =", "< <= > >=", "<< >>", "+ - %", "* /", "& | ^^", "**"]
_POWER = {symbol: level for level, row in enumerate(_LEVELS, 1) for symbol in row.split()}
_NOT, _TIGHTEST = _LEVELS.index("") + 1, len(_LEVELS) + 1
# The functions that name a file, each with the numbers of arguments that it takes.
OUTSIDE = {
    "gtifilter": (0, 1, 2, 4),
    "gtifind": (0, 1, 2, 4),
    "gtioverlap": (3, 5),
    "regfilter": (1, 3, 4),
}
_PREFIXES = {"-": "negate", "+": "plus", "~": "invert", "(int)": "int", "(float)": "float"}
# `!` takes only the next value if that has the right type, as in `!FLAGS == b10`, and otherwise the
# whole comparison, as in `!X > 0`. So it is listed twice, first as one of these with their types.
EARLY_NOT = {"!bits": ("bits",), "!either": ("bits", "logical")}


class Operation(NamedTuple):
    kind: str
    """number, text, name or keyword, which push a value; or call, which takes `arity` of them."""
    text: str
    at: int
    arity: int = 0
    function: Callable[..., Any] | None = None
    """For a call that names a file, once that has been read: see `outside`."""


class Expression(NamedTuple):
    text: str
    operations: tuple[Operation, ...]
    cautions: tuple[str, ...]
    """Places where the grouping is CFITSIO's, and may not be what the writer meant."""
    warn: Callable[[str, str], object] | None = None
    """Told, with a code, if CFITSIO would get another answer from the data."""
    limits: Limits = DEFAULT_LIMITS


def pointing(error: E, text: str, at: int) -> E:
    """Add to the error the line of `text` that holds `at`, with a caret under the place."""
    start = text.rfind("\n", 0, at) + 1
    left = max(start, at - 60)
    line = text[left : at + 40].partition("\n")[0].replace("\t", " ")
    where = f"line {text.count(chr(10), 0, at) + 1}: " if "\n" in text else ""
    error.add_note(f"  {where}{line}\n  {' ' * (len(where) + at - left)}^")
    return error


def _tokens(text: str) -> Iterator[Operation]:
    at = 0
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            what = f"unexpected character {text[at]!r}"
            if text[at] in "'\"$":
                what = f"this {text[at]} is never closed"
            raise pointing(UsageError(what), text, at)
        kind, spelled = str(match.lastgroup), match[0]
        if kind == "symbol":
            spelled = "".join(spelled.lower().split()).strip(".")
            spelled = _SPELLINGS.get(spelled, spelled)
        if kind != "skip":
            yield Operation(kind, spelled, at)
        at = match.end()
    yield Operation("end", "", len(text.rstrip()))


class _Parser:
    def __init__(self, text: str, depth: int) -> None:
        self.operations: list[Operation] = []
        self.cautions: list[str] = []
        self._text = text
        self._most = depth
        self._tokens = list(_tokens(text))[::-1]

    def _fail(self, expected: str) -> UsageError:
        token = self._tokens[-1]
        found = "the end of the expression" if token.kind == "end" else token.text
        return pointing(UsageError(f"expected {expected}, found {found}"), self._text, token.at)

    def _accept(self, symbol: str) -> bool:
        found = self._tokens[-1][:2] == ("symbol", symbol)
        if found:
            self._tokens.pop()
        return found

    def _expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._fail(symbol)

    def _call(self, name: str, token: Operation, count: int) -> None:
        self.operations.append(Operation("call", name, token.at, count))

    def whole(self) -> None:
        self._expression(0, 0)
        if (token := self._tokens[-1]).kind != "end":
            error, before = self._fail("an operator"), self._text[: token.at].split()[-1:]
            if token.kind == "name" and before and before[0].isidentifier():
                error.add_note(
                    f"a name with a blank goes between dollars: ${before[0]} {token.text}$"
                )
            raise error

    def _expression(self, floor: int, depth: int) -> tuple[int, str]:
        """An operand, and the operators after it that bind more tightly than `floor`.

        Returns where the operations of its first value end, and the token that followed that.
        """
        if depth > self._most:
            error = LimitError(f"the expression is nested beyond the limit of {self._most} levels")
            raise pointing(error, self._text, self._tokens[-1].at)
        last = self._tokens[-1].text
        first = self._operand(floor, depth) or (len(self.operations), self._tokens[-1].text)
        while (token := self._tokens[-1]).kind == "symbol" and _POWER.get(token.text, 0) > floor:
            symbol, power = self._tokens.pop().text, _POWER[token.text]
            self._caution(last if self.operations[-1].kind == "call" else "", symbol)
            last = f"{symbol} "
            if symbol == "?":
                self._expression(0, depth + 1)
                self._expect(":")
                self._expression(0, depth + 1)
            elif symbol == "=":  # X = LOW:HIGH
                self._expression(power, depth + 1)
                if not self._accept(":"):
                    message = "= takes a range, as in X = 1:5; equality is =="
                    raise pointing(UsageError(message), self._text, token.at)
                self._expression(power, depth + 1)
            else:
                self._expression(power - (symbol == "**"), depth + (symbol == "**"))
            self._call(symbol, token, 3 if symbol in "?=" else 2)
        return first

    def _caution(self, last: str, symbol: str) -> None:
        if (last, symbol) == ("-", "**"):
            self.cautions.append("-a**b is (-a)**b, as in CFITSIO; add brackets to be sure")
        elif last in ("+ ", "- ") and symbol == "%":
            self.cautions.append("a+b%c is (a+b)%c, as in CFITSIO; add brackets to be sure")

    def _negation(self, floor: int, depth: int) -> tuple[int, str] | None:
        token = self._tokens.pop()
        end, following = self._expression(_NOT if floor <= _POWER["=="] else _TIGHTEST, depth + 1)
        is_whole = end == len(self.operations)
        if not is_whole:
            early = "!bits" if following in ("&", "|", "^^") else "!either"
            self.operations.insert(end, Operation("call", early, token.at, 1))
        self._call("!", token, 1)
        return None if is_whole else (end + 1, following)

    def _operand(self, floor: int, depth: int) -> tuple[int, str] | None:
        token = self._tokens[-1]
        if token[:2] == ("symbol", "!"):
            return self._negation(floor, depth)
        if token.kind == "symbol" and token.text in _PREFIXES:
            self._tokens.pop()
            self._expression(_TIGHTEST, depth + 1)
            self._call(_PREFIXES[token.text], token, 1)
            return None
        if self._accept("("):
            self._expression(0, depth + 1)
            self._expect(")")
        elif self._accept("{"):
            self._call("vector", token, self._list("}", depth))
        elif token.kind in ("symbol", "end"):
            raise self._fail("a value")
        elif self._tokens.pop().kind == "name" and self._accept("("):
            count = 0 if self._accept(")") else self._list(")", depth)
            self._call(f"{token.text.lower()}()", token, count)
        else:
            self.operations.append(token)
            if token.kind == "name" and (brace := self._tokens[-1]) and self._accept("{"):
                self._expression(0, depth + 1)
                self._expect("}")
                self._call("offset", brace, 2)
        while (bracket := self._tokens[-1]) and self._accept("["):
            self._call("[]", bracket, 1 + self._list("]", depth))
        if self._tokens[-1][:2] == ("symbol", "{"):
            message = "a row offset comes straight after a column's name, as in V{-1}[2]"
            raise pointing(UsageError(message), self._text, self._tokens[-1].at)
        return None

    def _list(self, closing: str, depth: int) -> int:
        count = 0
        while not count or self._accept(","):
            self._expression(0, depth + 1)
            count += 1
        self._expect(closing)
        return count


def parse(text: str, depth: int) -> Expression:
    """Raises UsageError for bad syntax, and LimitError for nesting beyond `depth`."""
    parser = _Parser(text, depth)
    try:
        parser.whole()
    except RecursionError:
        raise LimitError("the expression is nested more deeply than Python allows") from None
    return Expression(text, tuple(parser.operations), tuple(dict.fromkeys(parser.cautions)))
