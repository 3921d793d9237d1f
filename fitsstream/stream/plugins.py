"""Users' stages from outside the package: a file, a module, or an entry point."""

from __future__ import annotations

import inspect
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from fitsstream.core.errors import UsageError
from fitsstream.stream.blame import spelled, users_line
from fitsstream.stream.stage import Stage, is_declared
from fitsstream.transports.text import read_text

GROUP = "fitsstream.stages"

Makers = dict[str, Callable[..., Stage]]


class _File(NamedTuple):
    path: str
    text: str

    @property
    def module(self) -> str:
        """Never the file's own name, which may be that of a library."""
        return f"_fitsstream_plugin_{zlib.crc32(os.fsencode(self.path) + self.text.encode()):x}"


_files: dict[str, _File] = {}


class FilesToShip:
    """Pickled before the stages, it loads the plug-in files where they need not be."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_all, (tuple(_files.values()),)


def _run_all(files: tuple[_File, ...]) -> FilesToShip:
    for file in files:
        with loading(file.path):
            _run(file)
    return FilesToShip()


def _run(file: _File) -> ModuleType:
    if file.module not in _files:
        module = sys.modules[file.module] = ModuleType(file.module)
        module.__file__ = file.path
        if (folder := os.path.dirname(file.path)) not in sys.path:
            sys.path.append(folder)  # for modules that lie beside it
        exec(compile(file.text, file.path, "exec", dont_inherit=True), vars(module))
        _files[file.module] = file
    return sys.modules[file.module]


def text_of(module: ModuleType) -> str | None:
    """As it was loaded, if it is a plug-in file."""
    return _files[module.__name__].text if module.__name__ in _files else None


@contextmanager
def loading(plugin: str) -> Iterator[None]:
    """Any failure of a plug-in's code is one error, and what it prints stays out of the data."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        line, code = users_line(error)
        reason = spelled(error)
        if isinstance(error, SyntaxError):
            reason = f"{type(error).__name__}: {error.msg}"
            line, code = f", at {error.filename}, line {error.lineno}", (error.text or "").strip()
        failure = UsageError(f"the plug-in {plugin} cannot be loaded: {reason}{line}")
        if code:
            failure.add_note(f"  {code}")
        raise failure from error


def load(plugin: str) -> Makers:
    """The stages of a Python file, or else of a module."""
    path = os.path.expanduser(plugin)
    is_path = path.endswith(".py") or os.sep in path or os.path.isfile(path)
    if is_path and not os.path.isfile(path):
        raise UsageError(f"the plug-in {plugin} cannot be loaded: there is no such file")
    with loading(plugin):
        if is_path:
            module = _run(_File(os.path.abspath(path), read_text(path)))
        else:
            sys.path += [os.getcwd()] * (
                os.getcwd() not in sys.path
            )  # as `python -m` would find it
            module = import_module(plugin)
    if not (makers := stages_in(module)):
        raise UsageError(
            f"the plug-in {plugin} has no stage: mark one with @fitsstream.hdu_stage or "
            "@fitsstream.stage"
        )
    return makers


def stages_in(module: ModuleType) -> Makers:
    """Its decorated generators, and its functions that are annotated as returning a Stage."""

    def is_maker(value: object) -> bool:
        if not inspect.isfunction(value) or value.__module__.partition(".")[0] == "fitsstream":
            return False
        returned = value.__annotations__.get("return")
        return is_declared(value) or returned is Stage or str(returned).split(".")[-1] == "Stage"

    public = getattr(module, "__all__", [key for key in vars(module) if not key.startswith("_")])
    return {key: getattr(module, key) for key in public if is_maker(getattr(module, key, None))}


def installed() -> Iterator[tuple[str, Makers | UsageError]]:
    """Each entry point, which names a stage or a module of them, with its stages or its failure."""
    from importlib.metadata import entry_points  # which takes as long as a whole short command

    for point in entry_points(group=GROUP):
        plugin = f"{point.value} of {point.dist.name}" if point.dist else point.value
        try:
            with loading(plugin):
                if not (isinstance(found := point.load(), ModuleType) or callable(found)):
                    raise TypeError("it is neither a stage nor a module")
        except UsageError as error:
            yield plugin, error
        else:
            yield plugin, stages_in(found) if isinstance(found, ModuleType) else {point.name: found}
