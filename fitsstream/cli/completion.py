"""`fitsstream completion`: a script for each shell, and the answers that the scripts ask for.

click's own completion knows nothing of a chain of stages. A script passes the line up to the
cursor, and gets "files" or "words", and then a word with its description on each further line.
"""

from __future__ import annotations

import glob
import io
import os
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from itertools import pairwise

import click
from click.shell_completion import split_arg_string

from fitsstream.cli.catalogue import Catalogue
from fitsstream.cli.chain import ChainCommand, ThenCommand, stage_takes
from fitsstream.core.errors import FitsError

_SCRIPTS = {
    # For bash 3.2 too, which macOS has. bash replaces only what follows a = or a colon.
    "bash": r"""_fitsstream() {
  local kind word
  COMPREPLY=()
  {
    read -r kind
    while IFS=$'\t' read -r word _; do
      [[ $2 == *=* ]] || word=${word#--*=}
      [[ $2 == @* ]] || word=${word#@}
      [[ $word == */ ]] && compopt -o nospace 2>/dev/null
      printf -v word %q "$word"
      COMPREPLY+=("$word")
    done
  } < <(fitsstream completion bash --line "${COMP_LINE:0:COMP_POINT}" 2>/dev/null)
  [[ $kind == files ]] || compopt +o default 2>/dev/null
  return 0
}
complete -o default -F _fitsstream fitsstream""",
    "zsh": r"""#compdef fitsstream
_fitsstream() {
  local -a reply folders
  reply=("${(@f)$(fitsstream completion zsh \
    --line "${words[1,CURRENT-1]} ${(q)PREFIX}" 2>/dev/null)}")
  if [[ $reply[1] == files ]]; then
    compset -P '--[^=]#='
    _files
  else
    shift reply
    folders=(${(M)reply:#*/})
    reply=(${${${reply:#*/}//:/\\:}/$'\t'/:})
    compadd -S '' -a folders || _describe fitsstream reply
  fi
}
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
  _fitsstream "$@"
else
  (( $+functions[compdef] )) || { autoload -Uz compinit && compinit }
  compdef _fitsstream fitsstream
fi""",
    "fish": r"""function __fitsstream_ask
    set -l line (commandline --current-process --cut-at-cursor | string collect)
    set -g __fitsstream_reply (fitsstream completion fish --line "$line" 2>/dev/null)
    test "$__fitsstream_reply[1]" = files
end
complete -c fitsstream -e
complete -c fitsstream -n __fitsstream_ask --force-files
complete -c fitsstream -n 'not __fitsstream_ask' -f -a '$__fitsstream_reply[2..]'""",
}
_CURSOR = "\0"

_Offer = dict[str, str] | None  # words with their descriptions, or None for the names of files


def _options(command: click.Command | None) -> dict[str, click.Option]:
    return {
        flag: each
        for each in (command.get_params(click.Context(command)) if command else ())
        if isinstance(each, click.Option) and not each.hidden
        for flag in (*each.opts, *each.secondary_opts)
    }


def _arguments(command: click.Command) -> list[click.Argument]:
    return [each for each in command.params if isinstance(each, click.Argument)]


def _values(parameter: click.Parameter, before: str = "") -> _Offer:
    if isinstance(parameter.type, click.Choice):
        found = parameter.type.shell_complete(click.Context(click.Command("")), parameter, "")
        return {f"{before}{each.value}": "" for each in found}
    return None if parameter.type.name in ("text", "path") else {}


def _about(command: click.Command | None) -> str:
    return ((command and command.help) or "").strip().partition("\n")[0]


def _chain_files(start: str) -> Iterator[str]:
    for path in sorted(glob.glob(glob.escape(start) + "*")):
        yield f"@{path}" + "/" * os.path.isdir(path)


class _Line:
    """Where the words of one command have got to. Unlike the real reading, it builds no stage."""

    def __init__(self, command: click.Command, words: list[str]) -> None:
        self._command, self._known = command, Catalogue()
        self._stage: click.Command | None = None
        self._count = 0  # of the arguments of the stage, or else of the command
        self._in_chain = False
        self._wanting: click.Option | None = None
        pieces = [piece for word in words for piece in word.split("=", 1)]
        for flag, plugin in pairwise(pieces):
            if flag == "--plugin":
                with suppress(FitsError):
                    self._known.load(os.path.expanduser(plugin))
        for word in words:
            self._read(word)

    def _options(self) -> dict[str, click.Option]:
        return _options(self._command) | _options(self._stage)

    def _read(self, word: str) -> None:
        if self._wanting is not None:
            self._wanting = None
        elif option := self._options().get(word.partition("=")[0]):
            self._wanting = None if option.is_flag or option.count or "=" in word else option
            self._in_chain |= word == "--then"
        elif word.startswith("--"):
            pass
        elif not self._in_chain:
            self._count += 1
            if isinstance(self._command, ChainCommand) and not isinstance(
                self._command, ThenCommand
            ):
                self._in_chain = self._count == len(_arguments(self._command))
        elif self._stage and stage_takes(self._known, self._stage, self._count, word):
            self._count += 1
        else:
            name, self._count = word.replace("_", "-"), 0
            self._stage = self._known.command(name) if name in self._known else None

    def offer(self, start: str) -> _Offer:
        if self._wanting is not None:
            return _values(self._wanting)
        if start.startswith("-"):
            flag, equals, _ = start.partition("=")
            if equals and flag in self._options():
                return _values(self._options()[flag], flag + equals)
            return {flag: option.help or "" for flag, option in self._options().items()}
        if start.startswith("@"):
            return dict.fromkeys(_chain_files(start[1:]), "")
        taker = self._stage if self._in_chain else self._command
        arguments = _arguments(taker) if taker else []
        left = arguments[self._count :] or [each for each in arguments if each.nargs < 0]
        if self._in_chain and not (arguments[self._count :] and left[0].required):
            names = [name for name in self._known.names() if name.startswith(start)]
            if names or not left:
                return {name: _about(self._known.command(name)) for name in names}
        return _values(left[0]) if left else {}


def _offer(command: click.Command, words: list[str], start: str) -> _Offer:
    if not isinstance(command, click.Group):
        return _Line(command, words).offer(start)
    context = click.Context(command)
    if words:
        inner = command.get_command(context, words[0])
        return {} if inner is None else _offer(inner, words[1:], start)
    if start.startswith("-"):
        return {flag: option.help or "" for flag, option in _options(command).items()}
    names = (name for name in command.list_commands(context) if name.startswith(start))
    return {name: _about(command.get_command(context, name)) for name in names}


@click.command()
@click.argument("shell", type=click.Choice(list(_SCRIPTS)))
@click.option("--line", hidden=True)
@click.pass_context
def completion(context: click.Context, shell: str, line: str | None) -> None:
    """Print the script with which a shell completes commands, stages and options.

    \b
    Example, for ~/.bashrc, ~/.zshrc and ~/.config/fish/config.fish:
      eval "$(fitsstream completion bash)"
      eval "$(fitsstream completion zsh)"
      fitsstream completion fish | source
    """
    if line is None:
        print(_SCRIPTS[shell])
        return
    *words, start = split_arg_string(line.replace("\\\n", "") + _CURSOR)
    start = start.removesuffix(_CURSOR)
    with redirect_stdout(io.StringIO()):  # a plug-in may print as it is loaded
        offer = _offer(context.find_root().command, words[1:], start)
    print("files" if offer is None else "words")
    for word, about in (offer or {}).items():
        if word.startswith(start):
            print(f"{word}\t{' '.join(about.split())}".removesuffix("\t"))
