"""Refusing an argument of the wrong type by its name, before it fails somewhere deep."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from fitsstream.core.errors import UsageError

F = TypeVar("F", bound=Callable[..., Any])

_Test = tuple[str, Callable[[object], bool]]


class WrongType(UsageError, TypeError):
    """An argument is of a type that can never be right."""


def is_number(value: object) -> bool:
    return (
        hasattr(value, "__float__") and not isinstance(value, str) and not getattr(value, "ndim", 0)
    )


_TESTS: dict[str, _Test] = {
    "int": ("a whole number", is_number),  # such as 1e6, too
    "float": ("a number", is_number),
    "str": ("text", lambda value: isinstance(value, str)),
    "Callable": ("a function", callable),
}


def checked(function: F) -> F:
    """Check the arguments that are annotated as a number, as text or as a function.

    None passes wherever there is a default, as it often means "no limit".
    """
    code, tests = function.__code__, {}
    for name, annotation in function.__annotations__.items():
        kind = str(annotation).removesuffix(" | None")
        if test := _TESTS.get("Callable" if kind.startswith("Callable[") else kind):
            tests[name] = test
    leading = code.co_varnames[: code.co_argcount]
    variadic = code.co_flags & inspect.CO_VARARGS
    further = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if variadic else ""
    optional = {*leading[len(leading) - len(function.__defaults__ or ()) :]}
    optional |= {*(function.__kwdefaults__ or ())}
    title = function.__qualname__.removesuffix(".__init__")

    by_place = any(name in tests for name in (*leading, further))

    def plain(*args: Any, **kwargs: Any) -> Any:
        if not (kwargs or by_place):  # as for `read` of each of thousands of stamps
            return function(*args)
        names = leading + (further,) * (len(args) - len(leading)) if further in tests else leading
        for name, value in (*zip(names, args, strict=False), *kwargs.items()):
            wanted, fits = tests.get(name, ("", None))
            if fits is not None and not (fits(value) or (value is None and name in optional)):
                raise WrongType(f"{title}: {name} is given as {wanted}, not as {value!r:.80}")
        return function(*args, **kwargs)

    async def awaited(*args: Any, **kwargs: Any) -> Any:
        return await plain(*args, **kwargs)

    wrapper: Any = awaited if inspect.iscoroutinefunction(function) else plain
    return functools.wraps(function)(wrapper)  # type: ignore[return-value]
