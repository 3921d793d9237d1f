"""Commands that end in a chain of stages: `... STAGE [OPTIONS] ARG ... STAGE ...`.

Each stage's click command is made from its Python function: positional parameters become
arguments, keyword-only ones become options, and the docstring becomes the help. The chain is cut
up here, not by click, because click's chains allow no option after an argument and no argument
that starts with a minus sign.
"""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from fitsstream import stages
from fitsstream.core.errors import UsageError

if TYPE_CHECKING:
    from fitsstream.stream.stage import Stage

STAGE_NAMES = [name.replace("_", "-") for name in stages._HOMES if name not in stages._PYTHON_ONLY]

_TYPES = {"int": click.INT, "float": click.FLOAT}


def _sections(function: Callable[..., Any]) -> tuple[str, dict[str, str], str]:
    """The docstring's description, help for each parameter, and example."""
    text, _, example = (inspect.getdoc(function) or "").partition("\n\nExample:\n")
    text, _, listed = text.partition("\n\nArgs:\n")
    entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", listed, re.MULTILINE)
    return (
        text,
        {name: " ".join(words.split()) for name, words in entries},
        example.replace("    ", "  "),
    )


def stage_command(name: str) -> click.Command:
    function = getattr(stages, name.replace("-", "_"))
    text, helps, example = _sections(function)
    params: list[click.Parameter] = []
    variadic = []
    for each in inspect.signature(function).parameters.values():
        annotation = str(each.annotation).removesuffix(" | None")
        kind = _TYPES.get(annotation, click.STRING)
        if annotation.startswith("Callable"):
            continue
        if each.kind is each.KEYWORD_ONLY:
            flags = [f"--{each.name.replace('_', '-')}"]
            details: Any = {"is_flag": True} if annotation == "bool" else {"type": kind}
            params.append(click.Option(flags, help=helps.get(each.name), **details))
        elif each.kind is not each.VAR_KEYWORD:
            many = each.kind is each.VAR_POSITIONAL
            variadic += [each.name] * many
            required = each.default is each.empty
            params.append(
                click.Argument([each.name], type=kind, nargs=-1 if many else 1, required=required)
            )
            text += f"\n\n{each.name.upper()}: {helps.get(each.name, '')}"

    def build(**given: Any) -> Any:
        args: list[Any] = []
        for param in params:
            if (
                isinstance(param, click.Argument)
                and (value := given.pop(str(param.name))) is not None
            ):
                args += value if param.name in variadic else [value]
        return function(*args, **{key: value for key, value in given.items() if value is not None})

    return click.Command(
        name, params=params, callback=build, help=text, epilog=f"\b\nExample:\n{example}"
    )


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

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        widths = _option_widths(self, ctx)
        wanted = sum(isinstance(param, click.Argument) for param in self.params)
        words, own, chain = list(args), [], []
        arguments: list[str] = []
        previous = None
        if words[:1] and words[0] in STAGE_NAMES and words[1:] in (["--help"], ["-h"]):
            wanted = 0
        while words:
            if option := _take_option(words, widths):
                own += option
            elif re.match(r"-(?!$|\[|\+\d)", words[0]):
                raise click.NoSuchOption(words[0].partition("=")[0], ctx=ctx)
            elif wanted:
                if arguments and words[0] in STAGE_NAMES and not os.path.lexists(words[0]):
                    raise click.UsageError(_no_destination(words[0]), ctx)
                arguments.append(words.pop(0))
                wanted -= 1
            else:
                if words[0].replace("_", "-") not in STAGE_NAMES:
                    raise click.UsageError(_no_stage(words[0], previous), ctx)
                previous = words[0]
                chain.append(self._next_stage(ctx, words, widths, own))
        rest = super().parse_args(ctx, [*own, "--", *arguments])
        from fitsstream.stream.stage import Stage

        ctx.params["stages"] = Stage(*(step for each in chain for step in each._steps))
        return rest

    def _next_stage(
        self, ctx: click.Context, words: list[str], outer: dict[str, int], own: list[str]
    ) -> Stage:
        """Remove one stage from `words`. Options of the outer command among them go to `own`."""
        name = words.pop(0).replace("_", "-")
        command = stage_command(name)
        widths = _option_widths(command, ctx)
        arguments = [param for param in command.params if isinstance(param, click.Argument)]
        options: list[str] = []
        values: list[str] = []
        while words:
            if option := _take_option(words, widths):
                options += option
            elif option := _take_option(words, outer):
                own += option
            elif re.match("--[a-z]", words[0]):
                options.append(words.pop(0))  # for click to refuse
            elif _takes(arguments, len(values), words[0]):
                values.append(words.pop(0))
            else:
                break
        with command.make_context(name, [*options, "--", *values], parent=ctx) as context:
            try:
                built: Stage = command.invoke(context)
            except UsageError as error:
                usage = " ".join([name, *command.collect_usage_pieces(context)])
                if not isinstance(error.__cause__, ImportError):
                    error.add_note(f"usage: {usage} (see --help)")
                raise
        return built

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[STAGE [OPTIONS] ARG...]..."]

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Stages (each has its own --help)"):
            formatter.write_dl(
                [(name, str(stage_command(name).help).partition("\n")[0]) for name in STAGE_NAMES]
            )
        super().format_epilog(ctx, formatter)


def _no_destination(word: str) -> str:
    return f"The destination is missing before the stage {word}. (A file of that name is ./{word})"


def _no_stage(word: str, previous: str | None) -> str:
    from difflib import get_close_matches

    if os.path.exists(word) and previous is None:
        hint = "If a glob brought it here, put the glob in quotes."
    elif near := get_close_matches(word, STAGE_NAMES, 1, cutoff=0.75):
        hint = f"Did you mean {near[0]}?"
    elif previous is not None:
        hint = f"If it belongs to {previous}, put commas in a list, and quotes round any blanks."
    else:
        hint = f"A glob needs quotes; the stages are {', '.join(STAGE_NAMES)}."
    return f"No such stage {word!r}. {hint}"


def _takes(arguments: list[click.Argument], count: int, word: str) -> bool:
    """Whether a stage that has `count` arguments so far also takes this word."""
    if count < len(arguments):
        return arguments[count].required or word not in STAGE_NAMES
    # More than one KEY=VALUE may follow, and no stage has such a name.
    return bool(arguments) and arguments[-1].nargs < 0 and "=" in word
