"""How a method such as `to_astropy` reaches code that lives on a higher floor.

The table of formats says where that code is. The package's `__init__`, which stands above every
floor, hands the table down.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

_Find = Callable[[str, object], Callable[..., Any] | None]
_find: _Find


def use_table(find: _Find) -> None:
    global _find
    _find = find


def converter(into: str, value: object) -> Callable[..., Any] | None:
    """The function that turns such a value into that, if there is one."""
    return _find(into, value)


def convert(into: str, value: object) -> Any:
    function = converter(into, value)
    assert function is not None
    return function(value)
