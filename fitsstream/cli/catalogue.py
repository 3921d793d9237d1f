"""The stages that a command line can name: the built-in ones, and those of plug-ins.

Installed plug-ins are looked for only when a word is not known otherwise, so they cost a command
that uses none of them nothing.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any

import click

from fitsstream import cli, stages
from fitsstream.cli.stage_commands import command_for
from fitsstream.core.errors import UsageError

VARIABLE = "FITSSTREAM_PLUGINS"
STAGE_NAMES = [name.replace("_", "-") for name in stages._HOMES if name not in stages._PYTHON_ONLY]


def stage_command(name: str) -> click.Command:
    """That of a built-in stage."""
    return command_for(name, getattr(stages, name.replace("-", "_")), own=True)


class Catalogue:
    def __init__(self) -> None:
        self.failures: list[UsageError] = []
        """Of installed plug-ins. They matter only to whoever asks for a stage that is not there."""
        self._plugged: dict[str, tuple[str, Callable[..., Any]]] = {}
        self._searched = False
        for plugin in filter(
            None, map(str.strip, re.split(f"[,{os.pathsep}]", os.environ.get(VARIABLE, "")))
        ):
            try:
                self.load(plugin)
            except UsageError as error:
                error.add_note(f"({VARIABLE} names it)")
                raise

    def load(self, plugin: str) -> None:
        from fitsstream.stream import plugins

        self._add(plugin, plugins.load(plugin))

    def _add(self, plugin: str, makers: dict[str, Callable[..., Any]]) -> None:
        cli.plugged.append(plugin)
        for key, function in makers.items():
            name = key.replace("_", "-")
            if name.replace("-", "_") in stages._HOMES:
                raise UsageError(
                    f"the plug-in {plugin} has a stage {name}, which is the name of a built-in "
                    "one; rename it"
                )
            other, known = self._plugged.setdefault(name, (plugin, function))
            if known is not function:
                raise UsageError(f"the plug-ins {other} and {plugin} both have a stage {name}")

    def _search(self) -> None:
        """A plug-in that the user has named comes before one that is only installed."""
        from fitsstream.stream import plugins

        if self._searched:
            return
        self._searched, named = True, set(self._plugged)
        for plugin, found in plugins.installed():
            if isinstance(found, UsageError):
                self.failures.append(found)
                continue
            for key, function in found.items():
                if (name := key.replace("_", "-")) in named:
                    continue
                try:
                    self._add(plugin, {key: function})
                except UsageError as error:
                    self.failures.append(error)
                    self._plugged.pop(name, None)

    def __contains__(self, word: str) -> bool:
        if (name := word.replace("_", "-")) in STAGE_NAMES or name in self._plugged:
            return True
        if re.fullmatch(r"[A-Za-z][\w-]*", name):
            self._search()
        return name in self._plugged

    def names(self) -> list[str]:
        self._search()
        return [*STAGE_NAMES, *self._plugged]

    def command(self, name: str) -> click.Command:
        if name in STAGE_NAMES:
            return stage_command(name)
        return command_for(name, self._plugged[name][1], own=False)
