"""`pin` and `unpin`."""

import argparse

from dirprio.cli import parsing
from dirprio.cli.cache import pin_report
from dirprio.cli.cache.each_path import for_each
from dirprio.cli.output import print_json, say, warn
from dirprio.cli.progress import warm_progress
from dirprio.client import pins
from dirprio.control.pins import Pin


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "pin",
        run_pin,
        "keep directories in the kernel's own cache, with no mount",
        "A background process locks their pages, follows their files as they change, and\n"
        "gives way when memory is short. Reads and writes run at native speed. Pinning a\n"
        "directory again replaces its settings. Pins last until `unpin` or a reboot.",
        "dirprio pin include",
        "dirprio pin /opt/toolchain --max 2G --exclude '*.a'",
    )
    _add_directories(parser, "a directory outside any dirprio mount")
    parser.add_argument(
        "--max",
        type=parsing.checked(pins.parse_max),
        metavar="SIZE",
        help="lock at most this much of each DIR",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out what this gitignore pattern matches; may be repeated",
    )
    parsing.add_json_flag(parser)

    parser = parsing.add_command(
        subparsers,
        "unpin",
        run_unpin,
        "let the kernel drop pinned directories again",
        "Their pages stay cached until the memory is needed. The background process ends\nwith the last pin.",
        "dirprio unpin include",
    )
    _add_directories(parser, "a pinned directory")


def _add_directories(parser: argparse.ArgumentParser, help: str) -> None:
    action = parser.add_argument("directories", nargs="+", metavar="DIR", help=help)
    parsing.completes(action, parsing.DIRECTORY)


def run_pin(args: argparse.Namespace) -> int:
    made: list[Pin] = []

    def pin(directory: str) -> None:
        with warm_progress("Pinning") as on_progress:
            made.append(pins.pin(directory, max_size=args.max, exclude=args.exclude, on_progress=on_progress))
        if not args.json:
            say(f"Pinned {made[-1]['path']}: {pin_report.amount(made[-1])}.")
        for line in pin_report.shortcomings(made[-1]):
            warn(line)

    status = for_each(args.directories, pin)
    if args.json:
        print_json(made)
    return status


def run_unpin(args: argparse.Namespace) -> int:
    return for_each(args.directories, lambda directory: say(f"Unpinned {pins.unpin(directory)}."))
