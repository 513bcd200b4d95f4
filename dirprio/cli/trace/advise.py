"""`dirprio advise`."""

import argparse
import os
from typing import Any

from dirprio.analysis.advice.search import advise
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.statistics.summary import format_seconds
from dirprio.cli.output import print_json, print_table, say
from dirprio.cli.trace.input import reading
from dirprio.errors import DirprioError
from dirprio.sizes import format_size
from dirprio.text import shell_quote


def run(args: argparse.Namespace) -> int:
    with reading(args, "Searching") as (trace, progress):
        block_size_bytes = args.block_size or trace.block_size_bytes
        design = Design(
            args.size, block_size_bytes, args.policy, charges_bookkeeping=trace.recording is not None
        )
        advice = advise(trace, design, args.process, args.device, progress)
    root = args.mount or (trace.recording.mountpoint if trace.recording else ".")
    for rule in advice["rules"]:
        rule["trace_path"] = rule["path"] or "."
        rule["path"] = os.path.abspath(os.path.join(root, rule["path"]))
        flag = "" if rule["recursive"] else " --no-recursive"
        rule["command"] = f"dirprio add {shell_quote(rule['path'])}{flag}"
    if not args.json:
        _print(advice)
    advice["applied"] = bool(args.apply and advice["rules"])
    if advice["applied"]:
        mountpoint = _apply(advice["rules"], root)
        if not args.json:
            say(f"Applied to the mount at {mountpoint}.")
    if args.json:
        print_json(advice)
    return 0


def _apply(rules: list[dict[str, Any]], root: str) -> str:
    """All the rules or none, as far as can be checked beforehand."""
    from dirprio.client.api import Client

    try:
        client = Client(rules[0]["path"])
        for rule in rules:
            if not os.path.isdir(rule["path"]):
                raise DirprioError(f"{rule['path']} is not a directory")
    except DirprioError as error:
        raise DirprioError(f"no rule was set: {error} (--mount says where {root} is mounted now)") from None
    for rule in rules:
        client.add(rule["path"], recursive=rule["recursive"])
    return client.mountpoint


def _print(advice: dict[str, Any]) -> None:
    before, after = advice["without_rules"], advice["with_rules"]
    whose = f" for {advice['process']}" if advice["process"] else ""
    size = format_size(advice["size_bytes"])
    if not advice["rules"]:
        say(f"No rule would help{whose}: in a cache of {size}, none that was tried saves even 1%.")
        say(f"Misses read {format_size(before['source_read_bytes'])}; `dirprio analyze` shows other sizes.")
        return
    for rule in advice["rules"]:
        say(rule["command"])
    say()
    print_table(
        ("directory", "holds", "saves"),
        [
            (rule["trace_path"], format_size(rule["footprint_bytes"]), format_size(rule["saved_bytes"]))
            for rule in advice["rules"]
        ],
        "<>>",
    )
    say()
    figures = [
        (f"source bytes{whose}", "source_read_bytes", format_size),
        (f"source reads{whose}", "source_reads", "{:,}".format),
        (f"source time{whose} (estimate, {advice['estimated_with']})", "source_read_seconds", format_seconds),
    ]
    if whose:
        figures.append(("source bytes for all processes", "all_source_read_bytes", format_size))
    print_table(
        (f"predicted in a cache of {size}", "without", "with", "change"),
        [
            (title, show(before[key]), show(after[key]), f"{after[key] / before[key] - 1:+.1%}")
            for title, key, show in figures
        ],
        "<>>>",
    )
    _print_losers(before, after)


def _print_losers(before: dict[str, Any], after: dict[str, Any]) -> None:
    """Name the busy processes that pay for the others' gain."""
    for name, size_bytes in after["source_read_bytes_by_process"].items():
        old_bytes = before["source_read_bytes_by_process"].get(name, 0)
        if name and size_bytes > old_bytes * 1.1 and size_bytes * 100 > after["all_source_read_bytes"]:
            change = f"{format_size(size_bytes)} instead of {format_size(old_bytes)}"
            say(f"{name} would read {change}; if it matters most, use --for {shell_quote(name)}.")
