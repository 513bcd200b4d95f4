"""`add`, `remove` and `list`."""

import argparse
import contextlib
import math
from collections.abc import Sequence

from dirprio.cli import parsing
from dirprio.cli.cache import figures, pin_report
from dirprio.cli.cache.commands import report_warming
from dirprio.cli.cache.each_path import client_for, for_each
from dirprio.cli.output import counted, print_json, print_table, say, warn
from dirprio.cli.progress import warm_progress
from dirprio.client import settings
from dirprio.client.api import DEFAULT_LEVEL, Client, parse_cap
from dirprio.client.cautions import covered_caution
from dirprio.control.results import Added, Rule
from dirprio.sizes import format_size


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "add",
        run_add,
        "give directories priority in the cache",
        "The nearest rule above a file decides for it. Adding a directory again replaces\n"
        "its rule; one with --process stands beside the directory's other rule. Rules are\n"
        "saved, and return at the next mount of the same source.",
        "dirprio add include",
        "dirprio add data/hot --level 8 --max 25% --exclude '*.tmp' --warm",
        "dirprio add dataset --keep --revalidate never",
        "dirprio add backups --bypass",
        "dirprio add . --bypass --process rsync --process updatedb",
    )
    _add_directories(parser)
    parser.add_argument("--no-recursive", action="store_true", help="cover only the files directly in DIR")
    parser.add_argument(
        "--level",
        type=parsing.checked(_level),
        metavar="1-9",
        help=f"a higher level outlasts a lower one (default: {DEFAULT_LEVEL})",
    )
    parser.add_argument(
        "--max",
        type=parsing.checked(_cap),
        metavar="SIZE",
        help="hold at most this size, or this share of the cache, such as 25%%",
    )
    parser.add_argument(
        "--exclude",
        action="append",
        default=[],
        metavar="GLOB",
        help="leave out what this gitignore pattern matches; may be repeated",
    )
    parser.add_argument("--warm", action="store_true", help="load it now, and again after each remount")
    parser.add_argument(
        "--keep",
        action="store_true",
        help="once its share is full, admit no more: for data that exceeds the cache and is read in passes",
    )
    parser.add_argument(
        "--revalidate",
        type=parsing.checked(_interval),
        metavar="SECONDS|never",
        help="check DIR for outside changes this often; never holds until `evict` (default: as the mount)",
    )
    parser.add_argument("--bypass", action="store_true", help="keep DIR out of the cache instead")
    parser.add_argument(
        "--process",
        action="append",
        default=[],
        metavar="NAME",
        help="with --bypass: only for reads by the program of this name; may be repeated",
    )

    details = "Their cached data moves to the rule above them, or to the normal pool."
    summary = "drop the rules of directories"
    _add_directories(
        parsing.add_command(subparsers, "remove", run_remove, summary, details, "dirprio remove include")
    )

    parser = parsing.add_command(
        subparsers,
        "list",
        run_list,
        "show the rules and what each has done",
        f"SAVED is what was read from the cache instead of the source.\n{figures.KERNEL_CACHE_NOTE}",
        "dirprio list",
        "dirprio list ~/project --json",
    )
    parsing.add_optional_path(parser)
    parsing.add_json_flag(parser)
    pin_report.show_pins_too(parser, "list")


def _add_directories(parser: argparse.ArgumentParser) -> None:
    action = parser.add_argument("directories", nargs="+", metavar="DIR", help="a directory in a mount")
    parsing.completes(action, parsing.DIRECTORY)


def _level(text: str) -> int:
    if len(text) != 1 or text not in "123456789":
        raise ValueError(f"{text[:40]!r} is not a level from 1 to 9")
    return int(text)


def _cap(text: str) -> str:
    parse_cap(text)
    return text


def _interval(text: str) -> float:
    try:
        return math.inf if text == "never" else settings.seconds(text)
    except ValueError as error:
        raise ValueError(f"{error}, nor never") from None


def _check_together(args: argparse.Namespace) -> None:
    if args.bypass and (args.warm or args.max or args.level or args.keep):
        raise parsing.UsageError(
            "--bypass caches nothing, so it goes with none of --warm, --max, --level and --keep"
        )
    if args.process and not args.bypass:
        raise parsing.UsageError("--process says whose reads to keep out of the cache, so it needs --bypass")
    if args.process and args.revalidate is not None:
        raise parsing.UsageError("--revalidate holds for every program, so it does not go with --process")


def run_add(args: argparse.Namespace) -> int:
    _check_together(args)
    latest: dict[str, Added] = {}

    def add(directory: str) -> None:
        client = client_for(directory)
        with warm_progress() if args.warm else contextlib.nullcontext() as on_progress:
            added = client.add(
                directory,
                recursive=not args.no_recursive,
                level=args.level or DEFAULT_LEVEL,
                max_size=args.max,
                exclude=args.exclude,
                bypass=args.bypass,
                warm=args.warm,
                keep=args.keep,
                processes=args.process,
                revalidate=args.revalidate,
                on_progress=on_progress,
            )
        say(_describe(added))
        if not args.bypass:
            latest[client.mountpoint] = added
        if "warmed" in added:
            report_warming(added["warmed"])

    status = for_each(args.directories, add)
    for added in latest.values():
        if added["protected_bytes"] > added["size_bytes"]:
            warn(
                f"the protected trees ({format_size(added['protected_bytes'])}) exceed the cache "
                f"({format_size(added['size_bytes'])}) and will push each other out: "
                "cap one with --max, use --keep for data that is read in passes, "
                "or grow the cache with `dirprio resize`"
            )
    warn_if_covered()
    return status


def warn_if_covered() -> None:
    if caution := covered_caution():
        warn(caution)


def _describe(added: Added) -> str:
    rule = added["rule"]
    verb = "bypassing" if rule["bypass"] else "protecting"
    opening = verb.capitalize() if added["changed"] else f"Already {verb}"
    traits = ", ".join([*([] if rule["bypass"] else [f"level {rule['level']}"]), *figures.rule_traits(rule)])
    subject = f"{rule['path']} ({traits})" if traits else rule["path"]
    if rule["bypass"] and not added["tree_files"]:
        return f"{opening} {subject}."
    size = f"{format_size(added['tree_bytes'])} in {counted(added['tree_files'], 'file')}"
    return f"{opening} {subject}: {'' if added['tree_complete'] else 'at least '}{size}."


def run_remove(args: argparse.Namespace) -> int:
    return for_each(
        args.directories, lambda path: say(f"Removed the rule for {client_for(path).remove(path)}.")
    )


def run_list(args: argparse.Namespace) -> int:
    rules = Client(args.path).list()
    warn_if_covered()
    if args.json:
        print_json(rules)
        return 0
    print_rules(rules)
    if rules:
        say()
        say(figures.KERNEL_CACHE_NOTE)
    return 0


def print_rules(rules: Sequence[Rule]) -> None:
    if rules:
        print_table(figures.RULE_HEADER, [figures.rule_row(rule, rule["path"]) for rule in rules], ">>>>><")
    else:
        say("No rules yet: `dirprio add DIR` keeps a directory cached.")
