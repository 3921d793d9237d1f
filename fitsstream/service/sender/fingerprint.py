"""A digest of a chain of stages: its arguments, the files that they name, and a user's code.

Two chains that differ must not get the same. The opposite mistake only makes a sender run the
stages again, so whatever cannot be described is described by chance.
"""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

from fitsstream.stream.plugins import text_of
from fitsstream.stream.stage import Stage
from fitsstream.transports.files import file_sha256

_PLAIN = (type(None), bool, int, float, complex, type(...))


def fingerprint(stages: Stage) -> str:
    try:
        return _Describer().digest([(s.factory, s.args, s.kwargs) for s in stages._steps]).hex()
    except Exception:  # an argument of the user's may raise anything
        return os.urandom(32).hex()


class _Describer:
    def __init__(self) -> None:
        self._open: list[int] = []
        self._known: dict[int, tuple[object, bytes]] = {}  # kept alive, so that no id comes twice

    def digest(self, value: Any) -> bytes:
        if id(value) in self._open:
            return b"%d back" % (len(self._open) - self._open.index(id(value)))
        if id(value) in self._known:
            return self._known[id(value)][1]
        self._open.append(id(value))
        digest = hashlib.sha256(type(value).__name__.encode())
        for piece in self._pieces(value):
            digest.update(b"%d " % len(piece))
            digest.update(piece)
        self._open.pop()
        if isinstance(value, FunctionType | ModuleType | type):
            self._known[id(value)] = value, digest.digest()
        return digest.digest()

    def _pieces(self, value: Any) -> Iterator[bytes]:
        if isinstance(value, _PLAIN):
            yield repr(value).encode()
        elif isinstance(value, bytes | bytearray):
            yield bytes(value)
        elif isinstance(value, str | os.PathLike):
            yield (text := os.fsdecode(value)).encode(errors="surrogatepass")
            yield from _contents(text)
        elif isinstance(value, list | tuple):
            yield from map(self.digest, value)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(self.digest, value))
        elif isinstance(value, Mapping):
            yield from map(self.digest, value.items())
        elif isinstance(value, CodeType):
            yield from (value.co_code, repr(value.co_names).encode(), self.digest(value.co_consts))
        elif isinstance(value, ModuleType):
            yield from self._module(value)
        elif isinstance(value, FunctionType | BuiltinFunctionType | type):
            yield from self._definition(value)
        else:
            how = value.__reduce_ex__(4)
            parts = (
                [how] if isinstance(how, str) else [*how[:3], *(list(i or ()) for i in how[3:5])]
            )
            yield self.digest(parts)

    def _module(self, module: ModuleType) -> Iterator[bytes]:
        """By its text and that of the user's other modules which it uses."""
        if not _is_users(module):
            top = module.__name__.partition(".")[0]
            version = "" if top == "fitsstream" else getattr(sys.modules[top], "__version__", "")
            yield f"{top} {version}".encode()
            return
        text = text_of(module)
        yield file_sha256(str(module.__file__)).encode() if text is None else text.encode()
        homes = {_home(each) for each in list(vars(module).values())} - {module}
        yield from sorted(self.digest(each) for each in homes if each and _is_users(each))

    def _definition(self, value: Any) -> Iterator[bytes]:
        yield value.__qualname__.encode()
        home = _home(value)
        if isinstance(value, FunctionType) and hasattr(value, "__wrapped__"):
            yield self.digest(value.__wrapped__)
            home = sys.modules.get(value.__globals__.get("__name__", ""))  # that of the wrapper
        is_whole = False  # whether its module says all that there is to say
        if home is not None and home.__name__ != "__main__":
            yield self.digest(home)
            is_whole = not _is_users(home) or text_of(home) is not None
        if isinstance(value, FunctionType):
            if not (is_whole and hasattr(value, "__wrapped__")):
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                yield self.digest([cells, value.__defaults__, value.__kwdefaults__])
            if not is_whole:  # a script or a notebook may have changed what it refers to
                used = sorted(value.__globals__.keys() & _names_in(value.__code__))
                yield self.digest([value.__code__, [value.__globals__[each] for each in used]])
        elif isinstance(value, type) and not is_whole:
            members = [v for k, v in vars(value).items() if k[0] != "_" or callable(v)]
            yield self.digest([value.__bases__, members])


def _contents(name: str) -> Iterator[bytes]:
    """Of the file that an argument may name, as a bias frame's does."""
    for path in dict.fromkeys([name, name.partition("[")[0]]):
        if len(path) < 4096 and os.path.isfile(path := os.path.expanduser(path)):
            yield file_sha256(path).encode()


def _home(value: object) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    is_defined = isinstance(value, FunctionType | BuiltinFunctionType | type)
    return sys.modules.get(value.__module__ or "builtins") if is_defined else None


def _is_users(module: ModuleType) -> bool:
    """Not ours, not Python's, and not an installed library's: those count by name and version."""
    path, top = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    is_known = top == "fitsstream" or top in sys.stdlib_module_names
    return path is not None and not is_known and f"-packages{os.sep}" not in path


def _names_in(code: CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, inner))
