"""`dirprio simulate`."""

import argparse
import csv
import itertools
import os
import sys
from collections.abc import Callable

from dirprio.analysis.simulation.design import Design, DiskArray
from dirprio.analysis.simulation.sweep import Hardware, Row, sweep
from dirprio.analysis.statistics.summary import format_seconds
from dirprio.analysis.traces.trace import Trace
from dirprio.cache.rules import Rule
from dirprio.cli.output import print_json, print_table, say
from dirprio.cli.parsing import UsageError
from dirprio.cli.trace.input import overhead_of, reading
from dirprio.sizes import format_size

_MAX_COMBINATIONS = 10_000
_MAX_QUEUE_RATE = 10_000


def run(args: argparse.Namespace) -> int:
    queue = DiskArray(args.disks or DiskArray.disks, args.rate or DiskArray.rate, args.buffer_rate)
    if args.write_miss and not args.write_back:
        raise UsageError("--write-miss needs --write-back")
    if args.no_recursive and not (args.priority or args.keep or args.bypass):
        raise UsageError("--no-recursive needs --priority, --keep or --bypass")
    if None in args.keep and not args.priority:
        raise UsageError("--keep needs a directory, or --priority")
    if args.process and not args.bypass:
        raise UsageError("--process needs --bypass")
    if (args.disks or args.rate or args.buffer_rate) and not args.queue:
        raise UsageError("--disks, --rate and --buffer-rate need --queue")
    if queue.disks * queue.rate > _MAX_QUEUE_RATE:
        raise UsageError(f"--disks times --rate is limited to {_MAX_QUEUE_RATE}")
    if len(args.size) * len(args.block_size or [0]) * len(args.policy) > _MAX_COMBINATIONS:
        raise UsageError(f"the lists are limited to {_MAX_COMBINATIONS} combinations")
    hardware = Hardware(args.device, args.disk_device, queue if args.queue else None)
    with reading(args, "Simulating") as (trace, progress):
        rows = sweep(trace, _designs(args, trace), hardware, args.jobs, progress)
    if args.json:
        print_json(rows)
    elif args.csv:
        _print_csv(rows)
    else:
        _print_table(rows)
        if args.queue:
            _print_queues(rows, queue)
    return 0


def _designs(args: argparse.Namespace, trace: Trace) -> list[Design]:
    rules = _rules(args, trace)
    return [
        Design(
            size_bytes,
            block_size_bytes,
            policy,
            rules,
            write_back=args.write_back,
            write_miss=args.write_miss or "sector",
            ways=args.ways,
            staging_bytes=args.staging or 0,
            disk_size_bytes=args.disk_size or 0,
            overhead=overhead_of(trace),
        )
        for block_size_bytes, size_bytes, policy in itertools.product(
            args.block_size or [trace.block_size_bytes], args.size, args.policy
        )
    ]


def _rules(args: argparse.Namespace, trace: Trace) -> tuple[Rule, ...]:
    def paths(directories: list[str]) -> list[bytes]:
        return list(
            dict.fromkeys(os.fsencode(_traced_path(each, trace)) for each in directories if each is not None)
        )

    kept = paths(args.keep + (args.priority if None in args.keep else []))
    protected, bypassed = [path for path in paths(args.priority) if path not in kept], paths(args.bypass)
    if not args.process and (both := set(bypassed) & {*kept, *protected}):
        raise UsageError(f"{os.fsdecode(min(both)) or '.'} cannot be both protected and bypassed")
    recursive = not args.no_recursive
    return (
        *(Rule(path, recursive) for path in protected),
        *(Rule(path, recursive, keep=True) for path in kept),
        *(Rule(path, recursive, bypass=True, processes=tuple(args.process)) for path in bypassed),
    )


def _traced_path(path: str, trace: Trace) -> str:
    """A directory as the trace spells it: for a recording, relative to the mount."""
    path = os.path.normpath(path)
    if trace.recording and os.path.isabs(path):
        from dirprio.mounts import relative_to

        roots = (trace.recording.mountpoint, trace.recording.source_path)
        for spelling, root in itertools.product((path, os.path.realpath(path)), roots):
            if (inside := relative_to(spelling, root)) is not None:
                return inside
    return "" if path in (".", "/") else path


def _print_csv(rows: list[Row]) -> None:
    flat = [
        {key: value for key, value in row.items() if key != "queue"}
        | {
            f"queue_{name}_{key}": value
            for name, way in row.get("queue", {}).items()
            for key, value in way.items()
        }
        for row in rows
    ]
    writer = csv.DictWriter(sys.stdout, list(flat[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(flat)


def _label(row: Row) -> list[str]:
    return [row["policy"], format_size(row["size_bytes"]), format_size(row["block_size_bytes"])]


def _print_table(rows: list[Row]) -> None:
    count: Callable[[float], str] = "{:,}".format
    columns = [
        (title, key, show)
        for title, key, show, is_optional in (
            ("hits", "hits", count, False),
            ("misses", "misses", count, False),
            ("hit ratio", "hit_ratio", "{:.1%}".format, False),
            ("disk hits", "disk_hits", count, True),
            ("source read", "source_read_bytes", format_size, False),
            ("written", "source_write_bytes", format_size, True),
            ("time*", "source_seconds", format_seconds, False),
            ("response*", "response_seconds", format_seconds, False),
            ("energy*", "energy_joules", "{:,.2f} J".format, True),
        )
        if not is_optional or any(row[key] for row in rows)
    ]
    print_table(
        ["policy", "size", "block", *(title for title, _, _ in columns)],
        [[*_label(row), *(show(row[key]) for _, key, show in columns)] for row in rows],
        "<" + ">" * (len(columns) + 2),
    )
    say(f"* Estimates, from the device model '{rows[0]['estimated_with']}'.")


def _print_queues(rows: list[Row], array: DiskArray) -> None:
    say()
    say(
        f"Queueing estimates for {array.disks} disks on one controller, "
        f"{array.rate} requests a second to each:"
    )
    print_table(
        ("policy", "size", "block", "with", "service", "response", "RPS misses", "controller", "speedup"),
        [
            [
                *_label(row),
                name,
                format_seconds(way["service_seconds"]) if way["service_seconds"] else "-",
                "saturated" if way["saturated"] else format_seconds(way["response_seconds"] or 0),
                f"{way['rps_miss_ratio']:.0%}",
                f"{way['controller_busy_ratio']:.0%}",
                f"{way['speedup']:.2f}" if way["speedup"] else "-",
            ]
            for row in rows
            for name, way in row["queue"].items()
        ],
        "<>><>>>>>",
    )
