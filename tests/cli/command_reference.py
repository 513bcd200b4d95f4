"""Writes docs/commands.md from the parsers. Run it after changing a command or a flag."""

import argparse
import re
from pathlib import Path

from dirprio.cli.main import build_parser

PAGE = Path(__file__).parents[2] / "docs/commands.md"

INTRODUCTION = """\
# Commands

This page is made from the text of `--help` by `python tests/cli/command_reference.py`.

- **Sizes** take K, M, G and T, which are powers of 1024: `64K`, `1.5G`, `512MiB` and `10mb` all work.
- **A path** is any path inside a mount, relative or through symlinks. Where it is optional, the current
  directory's mount is meant, or else your only mount.
- **Exit status:** 0 done, 1 failed, 2 wrong usage. Of several paths, a bad one is reported and the rest
  are done.
- **Names** that hold control characters or bytes that are not UTF-8 are shown escaped, as `\\n` and `\\xff`.
  In JSON such a byte is a lone surrogate, `\\udcff`, which Python's `os.fsencode` turns back. The JSON keys
  are in [api.md](api.md#results).
"""


def commands():
    """{name: (summary, parser)}, in the order of `dirprio --help`."""
    (subparsers,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {each.dest: (each.help, subparsers.choices[each.dest]) for each in subparsers._choices_actions}


def _value(action):
    return action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())


def _spelling(action):
    if action.option_strings:
        return ", ".join(action.option_strings) + ("" if action.nargs == 0 else f" {_value(action)}")
    return {"?": "[{}]", "+": "{}...", "*": "[{}...]", "...": "[{}...]"}.get(action.nargs, "{}").format(
        _value(action)
    )


def _row(*cells):
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _section(name, parser):
    actions = [a for a in parser._actions if a.dest != "help" and a.help != argparse.SUPPRESS]
    actions.sort(key=lambda action: bool(action.option_strings))
    needed = [re.sub(r", --\S+", "", _spelling(a)) for a in actions if a.required or not a.option_strings]
    usage = " ".join(["dirprio", name, *(["[options]"] if len(needed) < len(actions) else []), *needed])
    usage = parser.usage % {"prog": parser.prog} if parser.usage else usage
    parts = [f"## {name}", f"```text\n{usage}\n```", parser.description]
    if actions:
        rows = [_row(f"`{_spelling(a)}`", (a.help or "") % vars(a)) for a in actions]
        parts.append("\n".join([_row("Argument", "Meaning"), "|---|---|", *rows]))
    if parser.epilog:
        examples = re.sub(r"\Aexamples?:\n|^  ", "", parser.epilog, flags=re.MULTILINE | re.IGNORECASE)
        parts.append(f"```text\n{examples.strip()}\n```")
    return "\n\n".join(parts) + "\n"


def render():
    index = [_row(f"[{name}](#{name})", summary) for name, (summary, _) in commands().items()]
    table = "\n".join([_row("Command", "Purpose"), "|---|---|", *index]) + "\n"
    return "\n".join([INTRODUCTION, table, *(_section(name, each) for name, (_, each) in commands().items())])


if __name__ == "__main__":
    PAGE.write_text(render())
