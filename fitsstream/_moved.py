"""Import paths that were released, and whose modules now have other names.

Tracebacks, help() and pickles show the module that defines a name, so programs use it.
"""

from __future__ import annotations

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NOW_IN = {
    "interop.batching": ("interop.jobs.batching",),
    "interop.dataframes": ("interop.jobs.dataframes",),
    "pipeline.hdus": ("hdu.view",),
    "pipeline.stage": ("stream.stage",),
    "pipeline.stream": ("stream.event_stream",),
    "pipeline.tape": ("tape.source",),
    "pipeline.tape_sink": ("tape.sink",),
    "stages.editing": ("stages.header_edits",),
    "stages.geometry": ("stages.cutting", "stages.rebinning"),
    "stages.series": ("stages.joining", "stages.segmenting"),
    "transports.tape": (),
    "transports.tape.base": ("tape.media.base",),
    "transports.tape.device": ("tape.media.device",),
    "transports.tape.drive": ("tape.media.drive",),
    "transports.tape.simulated": ("tape.media.simulated",),
}


class FormerPaths:
    """A finder and loader for the end of `sys.meta_path`, which is asked when no file is found."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, former = name.partition(".")
        if package != __package__ or former not in _NOW_IN:
            return None
        return ModuleSpec(name, self, is_package=not _NOW_IN[former])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in _NOW_IN[module.__name__.partition(".")[2]]:
            names: dict[str, Any] = vars(import_module(f"{__package__}.{home}"))
            vars(module).update({key: names[key] for key in names if not key.startswith("_")})
