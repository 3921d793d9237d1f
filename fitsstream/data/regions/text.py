"""Region files of text, as DS9, CIAO, fv and people write them.

A file is a run of statements: a frame, a shape, or a comment. DS9 parts them by line ends and
semicolons, and CIAO joins shapes by operators; both are read in any file.
"""

from __future__ import annotations

import re

from fitsstream.core.errors import FormatError
from fitsstream.data.regions.arguments import Context, figure_of, numbers_in
from fitsstream.data.regions.figures import KINDS, OWN_SKY, Drawing, Figure, Term, in_order
from fitsstream.data.schema import suggestion

_FRAMES: dict[str, str | None] = dict.fromkeys(("physical", "image", "linear"))
_FRAMES |= {name: name for name in ("fk4", "fk5", "icrs", "galactic", "ecliptic", OWN_SKY)}
_FRAMES |= {"b1950": "fk4", "j2000": "fk5"}
_OTHER_FRAMES = r"wcs[a-z0]|detector|amplifier|tile|supergalactic|fk4-no-e|helioecliptic"
_MARKS = ("text", "vector", "ruler", "compass", "projection", "segment", "composite")  # no area
# What word processors and web pages put in the place of plain characters.
_TYPESET = str.maketrans(
    "\u2212\u2013\u2014\u2018\u2019\u2032\u201c\u201d\u2033\u00b0\ufeff", "---'''\"\"\"d "
)

_QUOTED = r"""\{[^}\n]*\}|(?<==)"[^"\n]*"|(?<==)'[^'\n]*'"""
_GAP = re.compile(r"[\s;]*")
_LINE = re.compile(r"[^\n]*")
_OPERATORS = re.compile(r"(?:[-+!*&|][^\S\n]*)*")
_WORD = re.compile(r"(?i)fk4-no-e|[a-z]\w*")
_POINT_STYLE = re.compile(r"(?i)(?:circle|box|diamond|cross|x|arrow|boxcircle)[ \t]+(?=point\b)")
_ARGUMENTS = re.compile(r"[^\S\n]*(?:\(([^()#;]*)\)|([^\n()#;|&*{]*)(?=[\n#;|&*{]|\Z))")
_PROPERTIES = re.compile(rf"(?:{_QUOTED}|[^\n;])*")
_BEFORE_PROPERTIES = re.compile(r"[^\S\n]*(?:\|\|[^\S\n]*)?,?[^\S\n]*(#|(?=\w+ ?=))?")
_MORE_SHAPES = re.compile(rf"(?i); *(?:(?:{'|'.join(_FRAMES)}) *;|[-+]?(?:{'|'.join(KINDS)})\()")
# In a number: a typeset character, '' for ", a capital D, n=, minutes after a colon, or a blank.
_MISREAD = re.compile(r"[^\0-~]|''|[D=]|:[\d.]*[m']|[^\s(]\s+[^\s)]")
_SHAPE_WITHOUT_SEMICOLON = re.compile(r"(?!;)[^\S\n]*[^\s#]")


def parse_region(text: str, source: str) -> Drawing:
    return _Parser(text).drawing(source)


class _Parser:
    def __init__(self, text: str) -> None:
        self._typed, self._text = text, text.translate(_TYPESET)
        self._at, self._line = 0, 1
        self._context = Context()
        self._includes = True  # the default that `global` sets
        self._sky_to_cfitsio = False
        self._terms: list[Term] = []
        self._differences: list[str] = []

    def drawing(self, source: str) -> Drawing:
        while self._take(_GAP) and self._at < len(self._text):
            place = f"line {self._line}"
            try:
                self._statement(place)
            except FormatError as error:
                message = f"{place}: {error.message.removeprefix(f'{place}: ')}"
                raise FormatError(message, source=source) from None
        if not self._terms:
            raise FormatError("the region file has no shapes", source=source)
        return in_order(source, self._terms, self._differences)

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self._at):
            self._at, self._line = match.end(), self._line + match[0].count("\n")
        return match

    def _text_of(self, pattern: re.Pattern[str]) -> str:
        return match[0] if (match := self._take(pattern)) else ""

    def _statement(self, place: str) -> None:
        if self._text.startswith("#", self._at):
            self._comment(self._text_of(_LINE))
            return
        operators = "".join(self._text_of(_OPERATORS).split())
        while operators and self._text.startswith("\n", self._at):
            self._take(_GAP)
            operators += "".join(self._text_of(_OPERATORS).split())
        self._take(_POINT_STYLE)
        word = self._text_of(_WORD).lower()
        if word in _FRAMES and not operators:
            self._context = Context(_FRAMES[word], _FRAMES[word] is not None)
            self._sky_to_cfitsio = _FRAMES[word] is not None
            if _SHAPE_WITHOUT_SEMICOLON.match(self._text, self._at):
                self._differences.append(f"{place}: CFITSIO skips a shape unless ; touches {word}")
        elif word == "global":
            self._includes = self._is_included(self._properties(place))
        elif word in _MARKS:
            self._properties(place)
        elif re.fullmatch(_OTHER_FRAMES, word):
            frames = ", ".join(_FRAMES)
            raise FormatError(f"the frame {word} cannot be converted; use one of {frames}")
        elif not word:
            found = (operators + self._text_of(_LINE))[:40]
            raise FormatError(f"expected a shape such as circle(X,Y,RADIUS), found {found!r}")
        else:
            self._shape(operators, _kind(word), place)

    def _comment(self, line: str) -> None:
        """SAOtng and old versions of fv give the frame in one."""
        if match := re.match(r"(?i)#\s*format:\s*(pixel|degree|hhmmss|hms)(.*)", line):
            named = re.search(r"\((\w+)\)", match[2].lower())
            frame = _FRAMES.get(named[1] if named else "") or OWN_SKY
            self._sky_to_cfitsio = match[1].lower() != "pixel"
            self._context = Context(frame if self._sky_to_cfitsio else None)

    def _properties(self, place: str) -> str:
        """The rest of the line, or as in DS9 what comes before a semicolon and another shape."""
        properties = self._text_of(_PROPERTIES)
        if _MORE_SHAPES.match(self._text, self._at):
            self._differences.append(f"{place}: CFITSIO ignores the shapes after a comment")
        else:
            self._take(_LINE)
        return properties

    def _is_included(self, properties: str) -> bool:
        found = re.search(r"(?i)\binclude ?= ?([01])\b", re.sub(_QUOTED, "", properties))
        return found[1] == "1" if found else self._includes

    def _shape(self, operators: str, kind: str, place: str) -> None:
        if not (arguments := self._take(_ARGUMENTS)):
            raise FormatError(f"the parentheses of the {kind} do not match")
        written = arguments[1] or arguments[2] or ""
        numbers = numbers_in(written, self._context)
        figure, differences = figure_of(kind, numbers, self._context, place)

        self._sky_to_cfitsio |= ":" in written or "d" in written
        if figure.points and self._sky_to_cfitsio != (figure.frame is not None):
            theirs = "degrees" if self._sky_to_cfitsio else "pixels"
            differences.append(f"CFITSIO takes the position for {theirs}")
        typed = self._typed[slice(*arguments.span())].strip()
        if "," in typed and (odd := next(filter(_MISREAD.search, typed.split(",")), "")):
            differences.append(f"CFITSIO misreads {odd.strip('() ')[:40]}")
        if written.rstrip().endswith(","):
            differences.append("CFITSIO reads a 0 after the last comma")
        gap = self._take(_BEFORE_PROPERTIES)
        properties = self._properties(place) if gap and gap[1] is not None else ""
        if not operators and not self._is_included(properties):
            operators = "-"
            differences.append("include=0 excludes the shape, as in DS9; CFITSIO ignores it")
        self._differences += [f"{place}: {each}" for each in differences]
        self._join(operators, figure.checked())

    def _join(self, operators: str, figure: Figure) -> None:
        if not (match := re.fullmatch(r"(-|[*&]|&&|[+|]|\|\||)(!?)", operators)):
            raise FormatError(f"{operators[:40]} is not a way to join shapes; use +, -, * or !")
        joint, inverted = match[1], bool(match[2])
        if joint in ("*", "&", "&&"):
            if not self._terms or self._terms[-1].excluded:
                raise FormatError(f"{joint} must follow an included shape, as in A*B*!C")
            self._terms[-1] = Term([*self._terms[-1].figures, figure._replace(inverted=inverted)])
        elif joint == "-" and inverted:
            raise FormatError("-! is not a way to join shapes; use *")
        elif joint == "-" or (inverted and not joint and not self._is_intersected()):
            self._terms.append(Term([figure], excluded=True))
        else:
            self._terms.append(Term([figure._replace(inverted=inverted)]))

    def _is_intersected(self) -> bool:
        return self._text.startswith(("*", "&"), self._at)


def _kind(word: str) -> str:
    """CIAO lets a name be cut short."""
    fitting = [name for name in KINDS if len(word) >= 3 and name.startswith(word)]
    if not fitting:
        hint = suggestion(word, [*KINDS, *_FRAMES]).partition(" among")[0]
        raise FormatError(f"there is no shape or frame {word[:40]}{hint}")
    return KINDS[word if word in KINDS else fitting[0]]
