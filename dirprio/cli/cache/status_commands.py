"""`status`, `top` and `metrics`."""

import argparse
import sys
from collections.abc import Iterable, Iterator

from dirprio.cli import parsing
from dirprio.cli.cache import figures, pin_report
from dirprio.cli.cache.rule_commands import print_rules, warn_if_covered
from dirprio.cli.output import counted, duration, is_terminal, print_json, print_table, say
from dirprio.client.api import Client
from dirprio.client.settings import seconds
from dirprio.control.results import Status
from dirprio.errors import DirprioError
from dirprio.sizes import format_size


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "status",
        run_status,
        "show what a mount has saved, and its pools, rules and source traffic",
        "Counters run from the mount's start, or from the last --reset. It answers even\n"
        "while the source hangs.\n" + figures.KERNEL_CACHE_NOTE,
        "dirprio status",
        "dirprio status ~/project --json",
        "dirprio status --reset",
    )
    parsing.add_optional_path(parser)
    parser.add_argument(
        "--reset",
        action="store_true",
        help="after showing the counters, start them anew; those of `metrics` run on",
    )
    parsing.add_json_flag(parser)
    pin_report.show_pins_too(parser, "status")

    parser = parsing.add_command(
        subparsers,
        "top",
        run_top,
        "watch a mount live",
        "Shows pools, rules, source traffic and the processes that cause misses.\n"
        "Press q to leave. Into a pipe it prints one frame.",
        "dirprio top ~/project",
    )
    parsing.add_optional_path(parser)
    parser.add_argument(
        "--interval",
        type=parsing.checked(_interval),
        default=1.0,
        metavar="SECONDS",
        help="time between frames, from 0.1 to 3600 (default: 1)",
    )

    parser = parsing.add_command(
        subparsers,
        "metrics",
        run_metrics,
        "print a mount's counters as Prometheus text",
        "The output suits the node exporter's textfile collector.",
        "dirprio metrics ~/project > dirprio.tmp && mv dirprio.tmp dirprio.prom",
    )
    parsing.add_optional_path(parser)
    pin_report.show_pins_too(parser, "metrics")


def _interval(text: str) -> float:
    if not 0.1 <= seconds(text) <= 3600:
        raise ValueError(f"{text!r} is not from 0.1 to 3600 seconds")
    return seconds(text)


def run_status(args: argparse.Namespace) -> int:
    client = Client(args.path)
    warn_if_covered()
    if args.json:
        status = client.status(reset=args.reset)
        print_json({**status, "pins": args.shown_pins} if args.shown_pins else status)
        return 0
    status = client.call("status", reset=args.reset, measure=True)
    if "saved" in status:
        _say_labelled(figures.verdict(status))
    elif args.reset:
        raise DirprioError(f"the daemon of {client.mountpoint} is too old for --reset: mount it again")
    _say_labelled(_details(status))
    print_table(figures.POOL_HEADER, figures.pool_rows(status), "<>>>>>>")
    say()
    print_rules(status["rules"])
    if unlisted := status["rule_count"] - len(status["rules"]):
        say(f"... and {counted(unlisted, 'smaller rule')}: `dirprio list` shows all.")
    if status["kernel_cache"]:
        say()
        say(figures.KERNEL_CACHE_NOTE)
    if args.reset:
        say()
        say("The counters now start anew.")
    return 0


def _say_labelled(lines: Iterable[tuple[str, str]]) -> None:
    for label, line in lines:
        say(f"{label:<12}{line}")
    say()


def _details(status: Status) -> Iterator[tuple[str, str]]:
    yield from _identity(status)
    yield from figures.summary(status)
    yield "Changes", _watching(status)
    for warning in figures.recovery_warnings(status):
        yield "Recovery", warning


def _identity(status: Status) -> Iterator[tuple[str, str]]:
    in_place = status["source_path"] == status["mountpoint"]
    modes = {
        "in place": in_place,
        "read-only": status["read_only"],
        "kernel cache off": not status["kernel_cache"],
    }
    named = ", ".join(mode for mode, on in modes.items() if on)
    yield "Mount", f"{status['mountpoint']} ({named})" if named else status["mountpoint"]
    if not in_place:
        yield "Source", status["source_path"]
    daemon = f"pid {status['pid']}, {status['driver']} driver, up {duration(status['uptime_seconds'])}"
    yield "Daemon", f"{daemon}, {format_size(status['rss_bytes'])} of memory"


def _watching(status: Status) -> str:
    watch = status["watch"]
    ways = []
    if watch["directories"] or not watch["revalidate_seconds"]:
        ways.append(f"watching {counted(watch['directories'], 'directory', 'directories')} of the source")
    if watch["revalidate_seconds"] is not None:
        ways.append(f"checking every {watch['revalidate_seconds']:g} s")
    return ", ".join(ways) + (f" ({watch['fallback']})" if watch["fallback"] else "")


def run_top(args: argparse.Namespace) -> int:
    from dirprio.cli.cache import top

    warn_if_covered()
    show = top.watch if is_terminal(sys.stdout) else top.print_once
    show(Client(args.path), args.interval)
    return 0


def run_metrics(args: argparse.Namespace) -> int:
    sys.stdout.buffer.write(Client(args.path).metrics().encode())  # UTF-8, whatever the locale
    return 0
