"""What sort of value each cell of a column spells, and those values.

One automaton knows every sort. It reads a whole column at once, a character position at a time.
"""

from __future__ import annotations

from enum import IntEnum
from functools import cache

import numpy as np

from fitsstream.data.numerals import json_numbers
from fitsstream.data.scaling import Array
from fitsstream.data.texts import Texts

MISSING_WORDS = frozenset({"na", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-", "--", "---"})
_LONGEST_NUMBER = 400  # the largest double has 309 digits
_DIGITS, _FIGURES = "0123456789", "123456789"


class Sort(IntEnum):
    TEXT = 0
    EMPTY = 1
    MISSING = 2
    TRUTH = 3
    WHOLE = 4
    PADDED = 5
    """As 007."""
    REAL = 6
    """With no decimal mark, as 1e5 or nan."""
    POINT = 7
    COMMA = 8
    POINT_3 = 9
    """As 1.234, which somewhere is over a thousand."""
    COMMA_3 = 10
    BEYOND = 11
    """A number that 64 bits do not hold."""


def _states() -> dict[str, tuple[Sort, dict[str, str]]]:
    """Each with the sort of a cell that ends there, and the state that characters lead to."""

    def whole(following: str, grouped: str) -> dict[str, str]:
        return {_DIGITS: following, ".": f".{grouped}", ",": f",{grouped}", "e": "e"}

    begun = {"0": "zero", _FIGURES: "whole1", ".": ".bare", ",": "text"}
    states = {
        "text": (Sort.TEXT, {}),
        "": (Sort.EMPTY, begun | {"+": "+", "-": "-"}),
        "+": (Sort.TEXT, begun.copy()),
        "-": (Sort.TEXT, begun.copy()),
        "zero": (Sort.WHOLE, whole("padded", "any")),
        "padded": (Sort.PADDED, whole("padded", "any") | {"e": "text"}),
        "whole1": (Sort.WHOLE, whole("whole2", "0")),
        "whole2": (Sort.WHOLE, whole("whole3", "0")),
        "whole3": (Sort.WHOLE, whole("whole", "0")),
        "whole": (Sort.WHOLE, whole("whole", "any")),
        ".bare": (Sort.TEXT, {_DIGITS: ".any"}),
    }
    marks = ("", Sort.REAL, Sort.REAL), (".", Sort.POINT, Sort.POINT_3)
    for mark, sort, doubtful in (*marks, (",", Sort.COMMA, Sort.COMMA_3)):
        for count, following in zip([*"0123", "any"], [*"123", "any", "any"], strict=True):
            moves = {_DIGITS: mark + following, "ed": f"{mark}e"}
            if mark:
                ends = Sort.TEXT if mark + count == ",0" else doubtful if count == "3" else sort
                states[mark + count] = ends, moves
        states[f"{mark}e"] = Sort.TEXT, {"+-": f"{mark}e+", _DIGITS: f"{mark}e9"}
        states[f"{mark}e+"] = Sort.TEXT, {_DIGITS: f"{mark}e9"}
        states[f"{mark}e9"] = sort, {_DIGITS: f"{mark}e9"}
    words = dict.fromkeys(MISSING_WORDS, Sort.MISSING) | {"true": Sort.TRUTH, "false": Sort.TRUTH}
    for sign in "", "+", "-":
        words |= {sign + word: Sort.REAL for word in ("nan", "inf", "infinity")}
    for word, sort in sorted(words.items()):
        state = ""
        for letter in word:
            state = states[state][1].setdefault(letter, f"{state} {letter}")
            states.setdefault(state, (Sort.TEXT, {}))
        states[state] = sort, states[state][1]
    return states


@cache
def _automaton() -> tuple[Array, Array]:
    """By a state times 256 plus a byte, the next such state; and the sort of each state."""
    states = _states()
    numbers = {name: n for n, name in enumerate(states)}
    table = np.zeros((len(states), 256), np.uint16)
    for name, (_, moves) in states.items():
        table[numbers[name], 0] = 256 * numbers[name]  # the padding after a cell
        for letters, following in moves.items():
            table[numbers[name], list((letters + letters.upper()).encode())] = (
                256 * numbers[following]
            )
    return table.ravel(), np.array([sort for sort, _ in states.values()], np.uint8)


def _in_groups(texts: Texts) -> list[Array]:
    """Positions of the short cells and of the long ones, lest a long one widen them all."""
    long = texts.lengths > 32
    groups = np.flatnonzero(~long), np.flatnonzero(long & (texts.lengths <= _LONGEST_NUMBER))
    return list(filter(len, groups))


def sorts_of(texts: Texts) -> Array:
    table, endings = _automaton()
    sorts = np.zeros(len(texts), np.uint8)
    for group in _in_groups(texts):
        state = np.full(len(group), 256, np.uint16)
        for codes in np.ascontiguousarray(texts[group].padded().T):
            if not (state := table.take(state + codes)).any():
                break
        sorts[group] = endings[state >> 8]
    return sorts


def _strings(codes: Array) -> Array:
    return codes.view(f"S{codes.shape[1]}")[:, 0]


def integers(texts: Texts) -> tuple[Array, Array, Array]:
    """For cells of digits: their sizes, which are negative, and which are beyond 64 bits."""
    sizes, beyond = np.zeros(len(texts), np.uint64), texts.lengths > _LONGEST_NUMBER
    for group in _in_groups(texts):
        codes, size = texts[group].padded(), np.zeros(len(group), np.uint64)
        for digit in np.ascontiguousarray(codes.T) - np.uint8(ord("0")):
            size = np.where(digit < 10, size * np.uint64(10) + digit, size)
        sizes[group] = size
        if codes.shape[1] >= 20:
            digits = np.strings.lstrip(_strings(codes), b"+-0")
            count = np.strings.str_len(digits)
            beyond[group] = (count > 20) | ((count == 20) & (digits > b"%d" % (2**64 - 1)))
    negative = (texts.data[texts.starts] == ord("-")) & (sizes > 0)
    return sizes, negative, beyond | (negative & (sizes > 2**63))


def reals(texts: Texts) -> Array:
    """For cells that are numbers, the nearest doubles."""
    if (quickly := json_numbers(texts)) is not None:
        return quickly
    values = np.zeros(len(texts))
    for group in _in_groups(texts):
        codes = texts[group].padded()
        codes[codes == ord(",")] = ord(".")
        codes[codes | 32 == ord("d")] = ord("e")
        with np.errstate(all="ignore"):
            values[group] = _strings(codes).astype(np.float64)
    return values


def out_of_range(texts: Texts) -> Array:
    """Which numbers a double would make infinite or zero, as it would the pulsar 1E2259."""
    wrong = np.zeros(len(texts), bool)
    for group in _in_groups(texts):
        part = texts[group]
        letters = ((codes := part.padded()) | 33) == ord("e")  # or d
        if not letters.any() and codes.shape[1] <= 200:
            continue
        # It takes an exponent of three digits, or else very many before the exponent.
        places = letters.argmax(axis=1)
        digits = part.lengths - places - 1 - (part.data[part.starts + places + 1] < ord("0"))
        due = ((places > 0) & (digits > 2)) | (part.lengths > 200)
        in_mantissa = ~np.logical_or.accumulate(letters[due], axis=1)
        figures = ((codes[due] - np.uint8(ord("1")) < 9) & in_mantissa).any(axis=1)
        values = reals(part[due])
        wrong[group[due]] = np.isinf(values) | ((values == 0) & figures)
    return wrong


def rounded_integers(texts: Texts, sorts: Array) -> Array:
    """The positions of identifiers that a double would change, even if they end in `.0`."""
    rows = np.flatnonzero((texts.lengths >= 16) & (texts.lengths < 32))
    for place in range(1, 16):  # most fractions are out after a few
        rows = rows[texts.data[texts.starts[rows] + place] >= ord("0")]
    if not len(rows := rows[np.isin(sorts[rows], (Sort.WHOLE, Sort.POINT, Sort.COMMA))]):
        return rows
    words = _strings(texts[rows].padded())
    bare = np.strings.rstrip(np.strings.rstrip(words, b"0"), b".,")
    words = np.where(sorts[rows] == Sort.WHOLE, words, bare)
    whole = np.strings.isdigit(np.strings.lstrip(words, b"+-"))
    sizes, _, beyond = integers(Texts.of_strings(words[whole]))
    nearest = sizes.astype(np.float64).clip(0, 2.0**64 - 2048).astype(np.uint64)
    found: Array = rows[whole][(nearest != sizes) & ~beyond]
    return found
