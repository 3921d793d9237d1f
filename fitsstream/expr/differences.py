"""Finding out whether CFITSIO would give another answer, so that nothing differs in silence.

Where CFITSIO is wrong or loses precision, a value gets a rival: what CFITSIO has in its place.
Each later operation is done on the rivals too, until they agree again or the result is reached.
An expression in which no rival arises is worked out once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fitsstream.core.errors import StageError
from fitsstream.data.scaling import Array, Scaling, as_doubles, with_nulls
from fitsstream.expr import bits
from fitsstream.expr.faults import FAULTS
from fitsstream.expr.functions import FUNCTIONS
from fitsstream.expr.operators import OPERATORS, TOO_LARGE
from fitsstream.expr.values import ANY, COMPARISONS, Rival, Value, either, elementwise, made

_Quirk = Callable[..., tuple[Value, str] | None]
"""Given a result and its arguments: what CFITSIO makes of them and why, if that may differ."""

_LOWEST = -(2**63)  # what C's conversion leaves of a real that no integer can hold
_ROUNDING = 1e-12


def with_rival(value: Value, theirs: Value, reason: str) -> Value:
    return replace(value, rival=Rival(theirs, (reason,)))


def is_read_as_real(scaling: Scaling, is_ascii: bool = False) -> bool:
    is_long = scaling.stored.itemsize == 8 and not is_ascii
    return is_long or scaling.zero not in (0, 2**15)


def integers_read(value: Value, scaling: Scaling, name: str, is_ascii: bool = False) -> Value:
    """The values of a column or image of integers, with any rival."""
    if is_read_as_real(scaling, is_ascii):
        theirs = replace(value, data=as_doubles(with_nulls(value.data, value.nulls)), nulls=None)
        return with_rival(value, theirs, f"computes with the integers of {name} as doubles")
    if scaling.zero and scaling.null and (mistaken := value.data == scaling.null).any():
        theirs = replace(value, nulls=either(value.nulls, mistaken))
        return with_rival(value, theirs, f"takes the value {scaling.null} in {name} for a null")
    return value


def reals_read(value: Value, stored: Array, name: str) -> Value:
    """The same for floating point. `stored` has the values in their own precision."""
    if not _has_extremes(stored):
        return value
    flushed = np.where(np.abs(stored) < np.finfo(stored.dtype).tiny, 0, value.data)
    theirs = replace(value, data=np.where(np.isinf(stored), np.nan, flushed))
    reason = f"reads an infinity in {name} as null, and a subnormal number as 0"
    return with_rival(value, theirs, reason)


def _has_extremes(reals: Array) -> bool:
    """Whether any is infinite or subnormal. Without its sign and less 1, a zero is the largest."""
    if not reals.size:
        return False
    unsigned, form = np.dtype(f"u{reals.itemsize}"), np.finfo(reals.dtype)
    sizes = reals.view(unsigned) << unsigned.type(1)
    sizes -= unsigned.type(1)
    return bool(sizes.min() < (2 << form.nmant) - 1 or np.isinf(reals).any())


def refuse_overflow(ours: Value, theirs: Value) -> None:
    """Where CFITSIO's doubles go on, integers that wrapped round would be the wrong answer."""
    if (ours.kind, theirs.kind) == ("integer", "real"):
        sizes = np.abs(theirs.data)
        if (sizes >= 2.0**63).any() and (np.abs(theirs.data - ours.data) > 2.0**63).any():
            raise StageError(TOO_LARGE)


def _remainder(result: Value, left: Value, right: Value) -> tuple[Value, str] | None:
    if result.kind != "real":
        return None
    quotient = elementwise(np.divide)(left, right)
    if not (large := np.abs(quotient.data) >= 2**31).any():
        return None
    wrong = elementwise(lambda a, b: a + b * 2.0**31)(left, right).data
    data = np.where(large & ~np.isnan(result.data), wrong, result.data)
    return replace(result, data=data), "gets % wrong if the quotient passes 32 bits"


def _truncated(reals: Value, nulls: Array | None) -> Value:
    whole = np.where(np.abs(reals.data) < 2.0**63, reals.data, _LOWEST).astype(np.int64)
    return made(whole, nulls, reals.offsets)


def _power(result: Value, base: Value, exponent: Value) -> tuple[Value, str] | None:
    if result.kind == "real":
        if exponent.kind == "integer" or not np.isnan(result.data).any():
            return None
        given = elementwise(lambda a, b: np.zeros(np.broadcast(a, b).shape, bool))(base, exponent)
        nulls = np.zeros(result.data.shape, bool) if given.nulls is None else given.nulls
        if (np.isnan(result.data) == nulls).all():
            return None
        return replace(result, nulls=nulls), "does not take a root of a negative number for null"
    if result.nulls is None and np.abs(result.data).max(initial=0) <= 2**53:
        return None
    reals = elementwise(partial(np.power, dtype=np.float64))(base, exponent)
    return _truncated(reals, np.isnan(reals.data)), "raises integers to a power as doubles"


def _cast(result: Value, value: Value) -> tuple[Value, str] | None:
    if value.kind != "real" or result.nulls is None or not result.nulls.any():
        return None
    return _truncated(value, value.missing), "has no null for a real that is beyond the integers"


def _comparison(compare: Any, result: Value, left: Value, right: Value) -> tuple[Value, str] | None:
    if left.kind == "text":
        texts = (each.data for each in (left, right) if not each.trimmed)
        if any(np.strings.endswith(each, " ").any() for each in texts):
            return elementwise(compare, ANY)(left, right), "compares trailing blanks too"
    is_long = left.bits and right.bits and max(bits.size(left), bits.size(right)) > 31
    if is_long and compare not in (operator.eq, operator.ne):
        sides = (each[:, -32:] for each in bits.significant(left, right))
        numbers = [(a @ (1 << np.arange(a.shape[1]))[::-1]).astype(np.int32) for a in sides]
        return Value(compare(*numbers)), "orders bit fields as signed numbers of 32 bits"
    return None


def _bits_and(result: Value, left: Value, right: Value) -> tuple[Value, str] | None:
    if "X" not in left.bits + right.bits:
        return None
    given = [replace(each, bits=each.bits.replace("X", "0")) for each in (left, right)]
    return bits.for_fields("&", OPERATORS["&"], given)(*given), "takes a capital X for 0 beside &"


def _setnull(result: Value, marker: Value, value: Value) -> tuple[Value, str] | None:
    if value.data.ndim == 0 and marker.data.ndim == 0:
        return value, "does not apply setnull to a constant"
    if (marker.kind, value.kind) == ("real", "integer"):
        theirs = FUNCTIONS["setnull"][0](OPERATORS["int"](marker), value)
        return theirs, "cuts the marker of setnull to an integer"
    return None


def _strstr(result: Value, text: Value, wanted: Value) -> tuple[Value, str] | None:
    if result.data.ndim or text.nulls or wanted.nulls:
        return None
    return Value(result.data), "gives 0 for a constant that strstr does not find in another"


def _angsep(result: Value, *given: Value) -> tuple[Value, str] | None:
    if result.data.ndim or result.missing:
        return None
    return OPERATORS["float"](given[0]), "gives its first argument for angsep of four constants"


_QUIRKS: dict[str, _Quirk] = {
    **{sign: partial(_comparison, test) for sign, test in COMPARISONS.items()},
    "%": _remainder,
    "**": _power,
    "&": _bits_and,
    "int": _cast,
    "setnull()": _setnull,
    "strstr()": _strstr,
    "angsep()": _angsep,
}


def _known(value: Value) -> tuple[Array, Array]:
    """The data as they would be stored, and where they are not null."""
    data = value.data
    if value.kind == "text":
        data = np.strings.rstrip(data if value.nulls is None else np.where(value.nulls, "", data))
        return data, np.asarray(True)
    missing = np.isnan(data) if value.kind == "real" else value.nulls
    return data, np.asarray(True) if missing is None else ~missing


def _agree(ours: Value, theirs: Value) -> bool:
    is_text = {ours.kind == "text", theirs.kind == "text"}
    if ours.data.shape[1:] != theirs.data.shape[1:] or len(is_text) > 1:
        return False
    (one, known), (other, also_known) = _known(ours), _known(theirs)
    equal = one == other
    if ours.kind == "real" and not equal.all():
        equal = equal | (np.abs(one - other) <= _ROUNDING * np.abs(other))
    elif (ours.kind, theirs.kind) == ("integer", "real"):
        equal = equal & (one == other.astype(one.dtype))
    return bool(((known == also_known) & (equal | ~known)).all())


def _passing(test: Value) -> Value:
    return Value(test.data if test.nulls is None else test.data & ~test.nulls)


class Comparison:
    """Follows the rivals through one expression."""

    def __init__(self, text: str, warn: Callable[[str, str], object] | None) -> None:
        self.is_refused = False
        """Whether CFITSIO has no answer, since the types of its values do not go together."""
        self.faults: dict[str, None] = {}
        """Reasons why its answer is unsound, where no rival shows it."""
        self._text = " ".join(text.split())
        self._warn = warn

    def check(self, name: str, *given: Value) -> None:
        if name in FAULTS and self._warn and (reason := FAULTS[name](*given)):
            self.faults[reason] = None

    def call(self, name: str, function: Callable[..., Value], *given: Value) -> Value:
        result = function(*given)
        self.check(name, *given)
        rival = None if self.is_refused else self._rival(name, function, result, given)
        return result if rival is result.rival else replace(result, rival=rival)

    def _rival(
        self, name: str, function: Callable[..., Value], result: Value, given: tuple[Value, ...]
    ) -> Rival | None:
        reasons = [reason for each in given if each.rival for reason in each.rival.reasons]
        theirs = result
        if reasons:
            given = tuple(each.rival.value if each.rival else each for each in given)
            try:
                theirs = function(*given)
            except StageError:
                self.is_refused = True
                return None
            if name in ("+", "-", "*", "negate", "sum()"):
                refuse_overflow(result, theirs)
            if theirs.kind == "real" and any(
                v.kind == "real" and v.nulls is not None for v in given
            ):
                theirs = replace(theirs, nulls=np.zeros(theirs.data.shape, bool))  # NaN, not null
        if name in _QUIRKS and (found := _QUIRKS[name](theirs, *given)):
            theirs = found[0]
            reasons.append(found[1])
        if not reasons or (theirs.kind == "logical" and not theirs.bits and _agree(result, theirs)):
            return None
        return Rival(replace(theirs, rival=None), tuple(dict.fromkeys(reasons)))

    def conclude(self, result: Value, is_filter: bool) -> None:
        """Warn, once, if the answers differ. To a filter, false and null are one answer."""
        if self._warn is None or self.is_refused:
            return
        reasons = list(self.faults)
        if result.rival is not None:
            ours, theirs = result, result.rival.value
            if is_filter and theirs.kind == "logical":
                ours, theirs = _passing(ours), _passing(theirs)
            if not _agree(ours, theirs):
                reasons += result.rival.reasons
        if reasons:
            text = self._text if len(self._text) <= 60 else f"{self._text[:57]}..."
            warn, self._warn = self._warn, None
            why = ", and ".join(dict.fromkeys(reasons))
            verb = "may give" if self.faults else "gives"
            warn("cfitsio-differs", f"CFITSIO {verb} another answer for {text}: it {why}")
