"""A dict whose values are made on demand, for libraries that take columns only from a real one."""

from __future__ import annotations

from typing import Any, NoReturn


class LazyDict(dict[Any, Any]):
    """Read-only, and equal only to itself. A subclass defines `keys` and the look-ups."""

    __slots__ = ()

    def __init__(self) -> None:
        # C code takes a dict with no entries of its own for empty, and asks it nothing.
        super().__init__(lazy=NotImplemented)

    def values(self) -> Any:
        return [self[key] for key in self.keys()]

    def items(self) -> Any:
        return [(key, self[key]) for key in self.keys()]

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} cannot be changed; make a dict of it with **")

    def __reversed__(self) -> Any:
        return reversed(list(self))

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
    __eq__, __ne__, __hash__ = object.__eq__, object.__ne__, object.__hash__  # type: ignore[assignment]
