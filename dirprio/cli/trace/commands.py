"""The arguments of record, analyze, simulate and advise. Their code is loaded only when one of them runs."""

import argparse
import importlib
from collections.abc import Callable, Sequence
from typing import Any

from dirprio.analysis.simulation.devices import DEVICES
from dirprio.analysis.traces.events import OPERATIONS
from dirprio.analysis.traces.options import COLUMN_ROLES, FORMAT_NAMES, SKIP, UNITS_BY_ROLE
from dirprio.cache.orders import POLICIES
from dirprio.cli.parsing import DIRECTORY, FILE, Subparsers, add_command, add_json_flag, completes
from dirprio.sizes import parse_size

_UNITS_HELP = (
    f"time and latency take {', '.join(UNITS_BY_ROLE['time'])}; "
    f"offset and length take {', '.join(UNITS_BY_ROLE['length'])}"
)


def register(subparsers: Subparsers) -> None:
    def command(name: str, summary: str, details: str, *examples: str) -> argparse.ArgumentParser:
        def run(args: argparse.Namespace) -> int:
            return int(importlib.import_module(f"dirprio.cli.trace.{name}").run(args))

        return add_command(
            subparsers, name, run, summary, details, *(f"dirprio {name} {each}" for each in examples)
        )

    _record_arguments(
        command(
            "record",
            "write a trace of the reads and writes under a directory",
            "With a COMMAND, its exit status is passed on. Without one, recording goes on until Ctrl-C.",
            ". -o build.trace -- make",
            "/mnt/data -o afternoon.trace",
        )
    )
    _analyze_arguments(
        command(
            "analyze",
            "describe the workload in a trace",
            "Shows its mix, order and reuse, the LRU miss ratio at every size, and who reads what.",
            "build.trace --html build.html",
        )
    )
    _simulate_arguments(
        command(
            "simulate",
            "predict what other caches would do with a trace",
            "Runs the mount's own cache code, from empty. Times and energy are estimates.",
            "build.trace --size 16M,64M --policy lru,clock,optimal",
            "build.trace --size 16M --priority include",
        )
    )
    _advise_arguments(
        command(
            "advise",
            "find the directories worth protecting in a trace",
            "Prints `dirprio add` lines, proved by simulation, with the predicted saving. Says if another "
            "size would serve better. The output of `strace -f -y -o FILE COMMAND` will do as a trace.",
            "build.trace --size 16M --for cc1",
            "build.strace --size 256M --pin",
        )
    )


def _record_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PATH -o TRACE [--size SIZE] [--block-size SIZE] [-- COMMAND...]"
    add = parser.add_argument
    completes(
        add("path", metavar="PATH", help="a live mount, or a plain directory to mount in place meanwhile"),
        DIRECTORY,
    )
    completes(add("-o", "--output", metavar="TRACE", required=True, help="the file to write"), FILE)
    add("--size", type=_size, help="cache size of the temporary mount")
    add("--block-size", type=_size, metavar="SIZE", help="block size of the temporary mount")
    parse_own = parser.parse_known_args

    def parse_around_command(args: Sequence[str], namespace: Any = None) -> Any:
        """argparse would drop a second `--`, which belongs to the command."""
        cut = args.index("--") if "--" in args else len(args)
        namespace, unknown = parse_own(args[:cut], namespace)
        namespace.recorded_command = list(args[cut + 1 :])
        return namespace, unknown

    parser.parse_known_args = parse_around_command  # type: ignore[method-assign, assignment]


def _analyze_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--block-size", type=_size, metavar="SIZE", help="default: that of the recorded mount, else 64K")
    add_json_flag(parser)
    add("--html", metavar="FILE", help="also write a self-contained page with plots")
    _trace_arguments(parser)


def _simulate_arguments(parser: argparse.ArgumentParser) -> None:
    sizes, policies = _list_of(_size), _list_of(_policy)
    add = parser.add_argument_group("caches (every combination of the lists is run)").add_argument
    add("--size", type=sizes, metavar="SIZE[,...]", required=True, help="cache sizes")
    add(
        "--block-size", type=sizes, metavar="SIZE[,...]", help="default: that of the recorded mount, else 64K"
    )
    add(
        "--policy",
        type=policies,
        metavar="NAME[,...]",
        default=["lru"],
        help=f"{', '.join(POLICIES)} or optimal",
    )
    add("--priority", action="append", default=[], metavar="DIR", help="protect a directory (repeatable)")
    add(
        "--keep",
        action="append",
        nargs="?",
        default=[],
        metavar="DIR",
        help="protect a directory as `add --keep` does (repeatable); with no DIR, each of --priority",
    )
    add(
        "--bypass",
        action="append",
        default=[],
        metavar="DIR",
        help="cache nothing of a directory (repeatable)",
    )
    add(
        "--process",
        action="append",
        default=[],
        metavar="NAME",
        help="with --bypass: only for reads by the program of this name (repeatable)",
    )
    add("--no-recursive", action="store_true", help="rules reach only the files directly in each DIR")
    add(
        "--write-back",
        action="store_true",
        help="hold writes until eviction or fsync (default: write through)",
    )
    add(
        "--write-miss",
        choices=("sector", "block"),
        help="with --write-back: keep just the written sectors (default), or first read the whole block",
    )
    add("--ways", type=_count, metavar="N", help="N-way set-associative (default: fully associative)")
    add("--staging", type=_size, metavar="SIZE", help="on a read miss, fetch at least this much")
    add("--disk-size", type=_size, metavar="SIZE", help="put a disk tier of this size beneath the cache")
    add = parser.add_argument_group("time and energy (estimates)").add_argument
    _device_argument(add)
    add("--disk-device", choices=DEVICES, default="ssd", help="what holds the disk tier (default: ssd)")
    add("--queue", action="store_true", help="also model several disks on one controller, four ways")
    add("--disks", type=_count, metavar="N", help="with --queue: the number of disks (default: 8)")
    add("--rate", type=_count, metavar="N", help="with --queue: requests a second to each disk (default: 16)")
    add(
        "--buffer-rate",
        type=_size,
        metavar="SIZE",
        help="with --queue: bytes a second from a disk's buffer to the controller (default: the platter's)",
    )
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print JSON")
    output.add_argument("--csv", action="store_true", help="print CSV")
    parser.add_argument("--jobs", type=_count, metavar="N", help="processes to use (default: one a core)")
    _trace_arguments(parser)


def _advise_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=_size, required=True, help="the size of the cache")
    add("--block-size", type=_size, metavar="SIZE", help="default: that of the recorded mount, else 64K")
    add("--policy", choices=POLICIES, default="lru", help="the mount's policy (default: lru)")
    add("--for", dest="process", metavar="PROCESS", help="spare only the processes of this name")
    _device_argument(add)
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--apply", action="store_true", help="set the rules on the live mount")
    action.add_argument("--pin", action="store_true", help="print `dirprio pin` lines, for use with no mount")
    add("--mount", metavar="DIR", help="where the traced directory is mounted now (default: as recorded)")
    add_json_flag(parser)
    _trace_arguments(parser)


def _device_argument(add: Callable[..., Any]) -> None:
    add(
        "--device",
        choices=(*DEVICES, "measured"),
        help="the source (default: measured if the trace holds service times, else disk)",
    )


def _trace_arguments(parser: argparse.ArgumentParser) -> None:
    completes(
        parser.add_argument(
            "trace", metavar="TRACE", help="a trace, plain or compressed; - for standard input"
        ),
        FILE,
    )
    add = parser.add_argument_group("reading the trace").add_argument
    add(
        "--format",
        type=_format,
        choices=FORMAT_NAMES,
        metavar="NAME",
        help=f"{', '.join(FORMAT_NAMES)} (default: detected from the content)",
    )
    add(
        "--column",
        action="append",
        type=_column,
        default=[],
        metavar="ROLE=NAME",
        help=f"a table's column, by name or by number from 1 (repeatable); roles: {', '.join(COLUMN_ROLES)}",
    )
    add(
        "--unit",
        action="append",
        type=_unit,
        default=[],
        metavar="ROLE=UNIT",
        help=f"a column's unit (repeatable); {_UNITS_HELP}",
    )
    add(
        "--operation",
        action="append",
        type=_operation,
        default=[],
        metavar="VALUE=OP",
        help=f"what a value of the op column means (repeatable): {', '.join(OPERATIONS)} or {SKIP}",
    )
    add("--sector-size", type=_size, default=512, metavar="SIZE", help="the unit of an LBA (default: 512)")
    add("--encoding", help="default: from the byte-order mark, else UTF-8")


def _size(text: str) -> int:
    try:
        size_bytes = parse_size(text.strip())
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if size_bytes <= 0:
        raise argparse.ArgumentTypeError("a size must be above zero")
    return size_bytes


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 1 << 20):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {1 << 20}")
    return int(text)


def _policy(text: str) -> str:
    name = text.strip().lower()
    if name not in (*POLICIES, "optimal"):
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(POLICIES)}, optimal")
    return name


def _column(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if role not in COLUMN_ROLES or not name:
        raise argparse.ArgumentTypeError(f"write ROLE=NAME, with one of {', '.join(COLUMN_ROLES)} as ROLE")
    return role, name


def _format(text: str) -> str:
    return next((name for name in FORMAT_NAMES if name.lower() == text.lower()), text)


def _unit(text: str) -> tuple[str, str]:
    role, _, unit = text.lower().partition("=")
    if unit not in UNITS_BY_ROLE.get(role, ()):
        raise argparse.ArgumentTypeError(f"write ROLE=UNIT; {_UNITS_HELP}")
    return role, unit


def _operation(text: str) -> tuple[str, str]:
    value, equals, op = text.lower().rpartition("=")
    if not equals or op not in (*OPERATIONS, SKIP):
        raise argparse.ArgumentTypeError(f"write VALUE=OP, with {', '.join(OPERATIONS)} or {SKIP} as OP")
    return value.strip(), op


def _list_of(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: list(dict.fromkeys(map(parse, text.split(","))))
