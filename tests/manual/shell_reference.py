"""The references for the commands and the stages, from what their --help is made of."""

import inspect
import re
import textwrap

import click

from fitsstream import stages
from fitsstream.cli.catalogue import STAGE_NAMES, stage_command
from fitsstream.cli.main import fitsstream as command_line
from tests.manual.markdown import anchor, fenced, joined, prose, table
from tests.manual.python_reference import docstring, signature

COMMANDS = """\
What `fitsstream COMMAND --help` says. [The command line](../command-line.md) explains sources,
destinations, naming HDUs and exit statuses, and the [stages](stages.md) have their own page."""
STAGES = """\
What `fitsstream pipe STAGE --help` says. In Python, import a stage from `fitsstream.stages`; an
option such as `--keep-zeros` is then `keep_zeros=`. [How stages work](../stages.md) has the rules
that they share, and what each holds in memory."""
SHARED = ["--strict", "--limit", "--quiet", "--follow", "--idle", "--resync", "--file-gap"]
SHARED += ["--plugin"]


def _options(command):
    """The longest flag of each, and its row."""
    for option in command.params:
        if isinstance(option, click.Option) and not option.hidden:
            form = ", ".join(sorted(option.opts + option.secondary_opts, key=len))
            if not option.is_flag:
                choices = "|".join(map(str, getattr(option.type, "choices", ())))
                form += f" {option.metavar or choices or _value(option)}"
            about = prose(option.help or "") + " Required." * option.required
            if type(option.default) in (int, float, str) and "default" not in about:
                about += f" The default is `{option.default}`."
            yield max(option.opts, key=len), (f"`{form}`", about)


def _value(option):
    name = option.type.name.split()[0].upper()
    return "HDUS" if option.opts == ["--hdu"] else {"FLOAT": "NUMBER"}.get(name, name)


def _usage(name, command):
    return " ".join([name, *command.collect_usage_pieces(click.Context(command))])


def _commands(group, prefix=""):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from _commands(command, f"{prefix}{name} ")
        elif not command.hidden:
            yield prefix + name, command


def _contents(title, entries):
    rows = [(f"[`{name}`](#{anchor(name)})", text.partition("\n")[0]) for name, text in entries]
    return table([title, "What it does"], rows)


def commands_page():
    commands = dict(_commands(command_line))
    shared = {flag: row for flag, row in _options(commands["pipe"]) if flag in SHARED}
    summaries, entries = [], []
    for name, command in commands.items():
        text, *examples = re.split(r"\x08\nExample.*:\n", inspect.cleandoc(command.help))
        options = dict(_options(command))
        common = [f"`{flag}`" for flag, row in options.items() if shared.get(flag) == row]
        own = [row for flag, row in options.items() if shared.get(flag) != row]
        summaries.append((name, text := prose(text.replace("\b", "").strip())))
        entries += [
            f"## {name}",
            fenced("text", _usage(f"fitsstream {name}", command)),
            text,
            table(["Option", "Meaning"], own),
            f"[Shared options](#shared-options): {', '.join(common)}." if common else "",
            fenced("console", textwrap.dedent("".join(examples)).strip()),
        ]
    return joined(
        "# Command reference",
        COMMANDS,
        _contents("Command", summaries),
        "## Shared options",
        table(["Option", "Meaning"], list(shared.values())),
        *entries,
    )


def stages_page():
    summaries, entries = [], []
    for key in stages._HOMES:
        name, function = key.replace("_", "-"), getattr(stages, key)
        text, arguments, example = docstring(function)
        forms = {argument: f"`{argument}=`" for argument in arguments}
        if name in STAGE_NAMES:
            command = stage_command(name)
            usage = _usage(name, command)
            forms = {argument: f"{form} (Python only)" for argument, form in forms.items()}
            forms |= {each.name: f"`{each.name.upper()}`" for each in command.params}
            forms |= {flag[2:].replace("-", "_"): row[0] for flag, row in _options(command)}
        else:
            name, usage = key, "(not on the command line)"
        summaries.append((name, text))
        entries += [
            f"## {name}",
            fenced("text", f"Shell:   {usage}\nPython:  {signature(key, function, types=False)}"),
            text,
            table(["Argument", "Meaning"], [(forms[k], about) for k, about in arguments.items()]),
            fenced("console", example.strip()),
        ]
    return joined("# Stage reference", STAGES, _contents("Stage", summaries), *entries)
