"""argparse, set up so that wrong usage gets one line and help keeps its examples as written."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias, TypeVar

from dirprio.text import printable

Subparsers: TypeAlias = "argparse._SubParsersAction[Any]"
_Value = TypeVar("_Value")

# What shell completion offers for an argument, by shtab's names.
DIRECTORY, FILE = "directory", "file"


class UsageError(Exception):
    """Arguments that parse one by one but make no sense together."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        keywords.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(**keywords, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {printable(message)} (see `{self.prog} --help`)\n")


def add_command(
    subparsers: Subparsers,
    name: str,
    run: Callable[[argparse.Namespace], int],
    summary: str,
    details: str,
    *examples: str,
) -> argparse.ArgumentParser:
    """A subcommand whose help shows its summary, its details and its examples."""
    parser: argparse.ArgumentParser = subparsers.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.\n\n{details}".strip(),
        epilog="examples:\n" + "\n".join(f"  {example}" for example in examples),
    )
    parser.set_defaults(run=run)
    return parser


def completes(action: argparse.Action, kind: str) -> None:
    action.complete = kind  # type: ignore[attr-defined]


def add_optional_path(parser: argparse.ArgumentParser) -> None:
    help = "any path in the mount (default: the current directory's mount, or the only one)"
    completes(parser.add_argument("path", nargs="?", metavar="PATH", help=help), DIRECTORY)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def checked(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """An argument type that shows the ValueError's own words, which argparse would drop."""

    def convert(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert
