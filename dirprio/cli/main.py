"""The entry point. It loads only the module of the command that was asked for."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from dirprio import __version__
from dirprio.cli.output import complain
from dirprio.cli.parsing import Parser, UsageError
from dirprio.errors import DirprioError

# Each module has `register(subparsers)`. The order is that of `--help`.
COMMAND_MODULES = {
    "mount.commands": ("mount", "unmount", "restart"),
    "cache.rule_commands": ("add", "remove", "list"),
    "cache.pin_commands": ("pin", "unpin"),
    "cache.status_commands": ("status", "top", "metrics"),
    "cache.commands": ("warm", "evict", "resident", "resize", "flush"),
    "trace.commands": ("record", "analyze", "simulate", "advise"),
    "mount.recover": ("recover",),
    "mount.doctor": ("doctor",),
    "mount.demo": ("demo",),
    "completion": ("completion",),
}

_EXAMPLES = """\
examples:
  dirprio demo                      see it work, on a temporary mount
  dirprio mount ~/project --size 1G
  dirprio add ~/project/include     keep this directory cached
  dirprio status
  dirprio unmount ~/project
  dirprio pin ~/project/include     the same on a local disk, with no mount

Sizes take K, M, G and T, which are powers of 1024.
Exit status: 0 done, 1 failed, 2 wrong usage."""


def build_parser(command: str | None = None) -> Parser:
    """The parser for one command, or for all if `command` is none of them."""
    parser = Parser(
        prog="dirprio", description="Keep the directories you care about cached.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"dirprio {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    wanted = [module for module, commands in COMMAND_MODULES.items() if command in commands]
    for module in wanted or COMMAND_MODULES:
        import_module(f"dirprio.cli.{module}").register(subparsers)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return _run(arguments)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BrokenPipeError:  # as in `dirprio list | head -1`
        _discard_output()
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except DirprioError as error:
        complain(str(error))
    except OSError as error:
        _discard_output()
        place = f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        complain(f"{place}{error.strerror or error}")
    return 1


def _run(arguments: list[str]) -> int:
    if _is_call_from_mount(arguments):
        arguments = ["mount", "--quiet", *arguments]
    parser = build_parser(arguments[0] if arguments else None)
    if not arguments:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(arguments)
    try:
        return int(args.run(args))
    except UsageError as error:
        parser.prog = f"dirprio {arguments[0]}"
        parser.error(str(error))


def _is_call_from_mount(arguments: list[str]) -> bool:
    """For the type fuse.dirprio, mount(8) has mount.fuse3 run `dirprio SOURCE MOUNTPOINT -o OPTIONS`."""
    return len(arguments) == 4 and "/" in arguments[0] and arguments[2] == "-o"


def _discard_output() -> None:
    """Output that could not be written would fail again, noisily, when the interpreter exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
