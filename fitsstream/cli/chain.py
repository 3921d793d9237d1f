"""Commands that end in a chain of stages: `... STAGE [OPTIONS] ARG ... STAGE ...`.

The chain is cut up here, not by click, because click's chains allow no option after an argument
and no argument that starts with a minus sign.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from fitsstream.cli.catalogue import STAGE_NAMES, VARIABLE, Catalogue
from fitsstream.cli.console import Advised, has_advice
from fitsstream.core.errors import FitsError, UsageError
from fitsstream.stream.blame import blame
from fitsstream.stream.stage import Stage

# A destination of one of these names is taken for a slip. The list can never grow, since a
# command that writes to a file named like a newer stage must go on doing so.
_NO_DESTINATIONS = (
    "select drop set unset history checksum where rows gti columns compute concat segment bin "
    "to-bintable cutout rebin pixels astype compress decompress verify repair"
)
_TAKE_GLOBS = ("pipe", "batch")


def _option_widths(command: click.Command, context: click.Context) -> dict[str, int]:
    """How many words each option takes, itself included."""
    return {
        flag: 1 if option.is_flag or option.count else 1 + option.nargs
        for option in command.get_params(context)
        if isinstance(option, click.Option)
        for flag in (*option.opts, *option.secondary_opts)
    }


def _take_option(words: list[str], widths: dict[str, int]) -> list[str]:
    """Remove a leading option, with its value, if it is one of these."""
    flag, equals, _ = words[0].partition("=")
    count = 0 if flag not in widths else 1 if equals else widths[flag]
    taken, words[:count] = words[:count], []
    return taken


class ChainCommand(click.Command):
    """Passes its callback `stages`, the Stage that the words after its own arguments spell."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        about = f"Take stages from this Python file or module too; so does {VARIABLE}."
        self.params.append(
            click.Option(
                ["--plugin"], metavar="FILE", multiple=True, expose_value=False, help=about
            )
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        chain = ctx.meta["chain"] = _Chain(ctx, _option_widths(self, ctx))
        words, wanted = list(args), sum(isinstance(each, click.Argument) for each in self.params)
        chain.load_plugins(words)
        while words and (wanted := wanted * (not chain.asks_for_help(words))):
            if words[0] == "--":  # the arguments that are still wanted may look like anything
                chain.arguments += words[1 : 1 + wanted]
                del words[: 1 + wanted]
                break
            if chain.take_outer_option(words):
                continue
            if (
                chain.arguments
                and words[0] in _NO_DESTINATIONS.split()
                and not os.path.lexists(words[0])
            ):
                raise Advised(_no_destination(words[0]))
            chain.arguments.append(words.pop(0))
            wanted -= 1
        chain.read(words[1:] if words[:1] == ["--"] else words)
        rest = super().parse_args(ctx, [*chain.options, "--", *chain.arguments])
        ctx.params["stages"] = chain.stages
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[STAGE [OPTIONS] ARG... | @FILE]..."]

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        known = ctx.meta["chain"].known if "chain" in ctx.meta else Catalogue()
        rows = [(name, str(known.command(name).help).partition("\n")[0]) for name in known.names()]
        with formatter.section("Stages (each has its own --help)"):
            formatter.write_dl(rows)
        for failure in known.failures:
            formatter.write_paragraph()
            formatter.write_text(f"Left out: {failure}")
        super().format_epilog(ctx, formatter)


class ThenCommand(ChainCommand):
    """For a command with any number of arguments, whose stages therefore follow `--then`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        chain = ctx.meta["chain"] = _Chain(ctx, _option_widths(self, ctx))
        words = [part for w in args for part in (w.split("=", 1) if w[:7] == "--then=" else [w])]
        at = words.index("--then") if "--then" in words else len(words)
        chain.load_plugins(words)
        chain.read(words[at + 1 :])
        rest = click.Command.parse_args(self, ctx, [*chain.options, *words[:at]])
        if at < len(words) and not chain.stages._steps:
            raise click.UsageError("--then needs at least one stage.", ctx)
        ctx.params["then"] = chain.stages if at < len(words) else None
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        *own, stages = super().collect_usage_pieces(ctx)
        return [*own, f"[--then {stages[1:]}"]


class _Chain:
    """Sorts words into the outer command's `arguments` and `options`, and its `stages`."""

    def __init__(self, ctx: click.Context, widths: dict[str, int]) -> None:
        self.arguments: list[str] = []
        self.options: list[str] = []
        self.stages = Stage()
        self.known = Catalogue()
        self._ctx = ctx
        self._widths = widths
        self._previous: str | None = None
        self._files: list[str] = []

    def load_plugins(self, words: list[str]) -> None:
        """First of all, since the option may stand after the stages that it brings."""
        for word, following in zip(words, [*words[1:], None], strict=False):
            flag, equals, value = word.partition("=")
            if flag == "--plugin" and (plugin := value if equals else following):
                with _placed(word):
                    self.known.load(plugin)

    def asks_for_help(self, words: list[str]) -> bool:
        """`pipe STAGE --help` needs no SRC and DST."""
        return not self.arguments and words[1:2] in (["--help"], ["-h"]) and words[0] in self.known

    def take_outer_option(self, words: list[str]) -> bool:
        self.options += (option := _take_option(words, self._widths))
        if not option and re.match(r"-(?!$|\[|\+\d|\.gz)", words[0]):
            raise self._no_option(words[0], self._widths)
        return bool(option)

    def read(self, words: list[str]) -> None:
        while words:
            with _placed(words[0]):
                if self.take_outer_option(words):
                    continue
                if _is_file(words[0]):
                    self._read_file(words.pop(0)[1:])
                elif words[0] in self.known:
                    self.stages |= self._stage(words)
                else:
                    raise self._no_stage(words[0])

    def _read_file(self, path: str) -> None:
        from fitsstream.cli.chain_files import words_in

        if os.path.realpath(path) in self._files:
            raise UsageError(f"{path} includes itself")
        self._files.append(os.path.realpath(path))
        if not (words := list[str](words_in(path))):
            raise UsageError("the chain has no stage in it", source=path)
        self.load_plugins(words)
        self.read(words)
        self._files.pop()

    def _stage(self, words: list[str]) -> Stage:
        """Remove one stage from `words`, and any options of the outer command among them."""
        self._previous = name = words.pop(0).replace("_", "-")
        command = self.known.command(name)
        widths = _option_widths(command, self._ctx)
        options: list[str] = []
        values: list[str] = []
        while words:
            if option := _take_option(words, widths):
                options += option
            elif option := _take_option(words, self._widths):
                self.options += option
            elif re.match("--[a-z]", words[0]):
                raise self._no_option(words[0], widths | self._widths, name)
            elif stage_takes(self.known, command, len(values), words[0]):
                values.append(words.pop(0))
            else:
                break
        typed = [*map(str, options), "--", *map(str, values)]
        with command.make_context(name, typed, parent=self._ctx) as context:
            return _built(command, context)

    def _no_option(self, word: str, flags: dict[str, int], stage: str | None = None) -> Exception:
        from difflib import get_close_matches

        flag = word.partition("=")[0]
        near = get_close_matches(flag, list(flags), 1, cutoff=0.75)
        page = f"fitsstream pipe {stage} --help" if stage else f"{self._ctx.command_path} --help"
        hint = f"Did you mean {near[0]}?" if near else f"`{page}` lists them."
        return Advised(f"No such option {flag!r}{f' for {stage}' if stage else ''}. {hint}")

    def _no_stage(self, word: str) -> Exception:
        from difflib import get_close_matches

        if self.known.failures and not os.path.exists(word):
            reasons = "; ".join(map(str, self.known.failures))
            return UsageError(f"no stage is named {word}; {reasons}")
        previous, names = self._previous, self.known.names()
        if previous is None and self.arguments[1:] and self.arguments[-1] in names:
            return Advised(_no_destination(self.arguments[-1]))
        # The shell has made SRC and DST of a glob's first two files.
        is_spread = self._ctx.command.name in _TAKE_GLOBS and all(
            map(os.path.isfile, self.arguments)
        )
        near = get_close_matches(word, names, 1, cutoff=0.75)
        if previous is None and is_spread and (not near or os.path.exists(word)):
            hint = "If a glob gave several sources, put it in quotes, as in 'raw/*.fits' out/"
        elif near:
            hint = f"Did you mean {near[0]}?"
        elif previous is not None:
            hint = (
                f"If it belongs to {previous}, put commas in a list, and quotes round any blanks."
            )
        else:
            hint = f"The stages are {', '.join(names)}."
        return Advised(f"No such stage {word!r}. {hint}")


def stage_takes(known: Catalogue, command: click.Command, count: int, word: str) -> bool:
    """Whether a stage that has `count` arguments so far also takes this word."""
    arguments = [param for param in command.params if isinstance(param, click.Argument)]
    if count < len(arguments) and arguments[count].required:
        return True
    if count >= len(arguments) and not (arguments and arguments[-1].nargs < 0):
        return False
    # More than one KEY=VALUE may follow, and no stage has such a name.
    if count >= len(arguments) and command.name in STAGE_NAMES:
        return "=" in word
    if command.name == "gti" and os.path.exists(word) and not os.path.isdir(word):
        return True  # its FILE, whatever it is called
    return not _is_file(word) and word not in known


def _built(command: click.Command, context: click.Context) -> Stage:
    name = str(command.name)
    try:
        built = command.invoke(context)
    except UsageError as error:
        if not has_advice(error.message):
            error.add_note(
                f"usage: {' '.join([name, *command.collect_usage_pieces(context)])} (see --help)"
            )
        raise
    except Exception as error:
        if name not in STAGE_NAMES:
            blame(error, name, None, None)
        raise
    if not isinstance(built, Stage):
        raise UsageError(f"the plug-in's {name} gives {type(built).__name__}, not a stage")
    return built


def _is_file(word: str) -> bool:
    return word.startswith("@") and len(word) > 1


@contextmanager
def _placed(word: str) -> Iterator[None]:
    """An error about a word of a file says which line."""
    path, line = getattr(word, "path", None), getattr(word, "line", None)
    try:
        yield
    except click.UsageError as error:
        if path is None:
            raise
        raise UsageError(f"line {line}: {error.format_message()}", source=path) from None
    except FitsError as error:
        if path is not None and not error.message.startswith("line "):
            inner = f"{error.source}: " if error.source else ""
            error.message, error.source = f"line {line}: {inner}{error.message}", path
        raise


def _no_destination(word: str) -> str:
    return f"The destination is missing before the stage {word}. (A file of that name is ./{word})"
