"""`dirprio advise`."""

import argparse
import os
from typing import Any

from dirprio.analysis.advice.advisor import advise
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.statistics.summary import format_seconds
from dirprio.cli.output import print_json, print_table, say
from dirprio.cli.trace.input import overhead_of, reading
from dirprio.errors import DirprioError
from dirprio.sizes import format_size
from dirprio.text import shell_quote


def run(args: argparse.Namespace) -> int:
    with reading(args, "Searching") as (trace, progress):
        block_size_bytes = args.block_size or trace.block_size_bytes
        design = Design(args.size, block_size_bytes, args.policy, overhead=overhead_of(trace))
        advice = advise(trace, design, args.process, args.device, not args.pin, progress)
    root = args.mount or "."
    if trace.recording and not args.mount:
        root = trace.recording.source_path if args.pin else trace.recording.mountpoint
    for rule in advice["rules"]:
        rule["trace_path"] = rule["path"] or "."
        rule["path"] = os.path.abspath(os.path.join(root, rule["path"]))
        rule["command"] = _pin_command(rule, advice) if args.pin else _add_command(rule)
    if not args.json:
        _print(advice)
        if advice["rules"] and not (trace.recording or args.pin or args.apply):
            say("`dirprio add` needs a mount above the directory; with no mount, use --pin.")
    advice["applied"] = bool(args.apply and advice["rules"])
    if advice["applied"]:
        mountpoint = _apply(advice["rules"], root)
        if not args.json:
            say(f"Applied to the mount at {mountpoint}.")
    if args.json:
        print_json(advice)
    return 0


def _add_command(rule: dict[str, Any]) -> str:
    words = ["dirprio add", shell_quote(rule["path"])]
    words += [] if rule["recursive"] else ["--no-recursive"]
    words += [f"--{flag}" for flag in ("keep", "bypass") if rule[flag]]
    words += [f"--process{'=' if name[0] == '-' else ' '}{shell_quote(name)}" for name in rule["processes"]]
    return " ".join(words)


def _pin_command(rule: dict[str, Any], advice: dict[str, Any]) -> str:
    """A pin takes whole trees, read or not, so each is held to the room that the others leave."""
    others = [each for each in advice["rules"] if each is not rule]
    taken_bytes = sum(each["footprint_bytes"] for each in others if not each["keep"])
    sharers = 1 + sum(each["keep"] for each in others) if rule["keep"] else 1
    room_bytes = max(advice["block_size_bytes"], (advice["size_bytes"] - taken_bytes) // sharers)
    exclude = "" if rule["recursive"] else " --exclude '*/'"
    most = _size_argument(room_bytes >> 10 << 10 or room_bytes)
    return f"dirprio pin {shell_quote(rule['path'])} --max {most}{exclude}"


def _size_argument(size_bytes: int) -> str:
    """Exactly, in the largest unit that divides it."""
    for suffix, shift in (("T", 40), ("G", 30), ("M", 20), ("K", 10)):
        if not size_bytes % (1 << shift):
            return f"{size_bytes >> shift}{suffix}"
    return str(size_bytes)


def _apply(rules: list[dict[str, Any]], root: str) -> str:
    """All the rules or none, as far as can be checked beforehand."""
    from dirprio.client.api import Client

    try:
        clients = [Client(rule["path"]) for rule in rules]
        for rule in rules:
            if not os.path.isdir(rule["path"]):
                raise DirprioError(f"{rule['path']} is not a directory")
    except DirprioError as error:
        raise DirprioError(f"no rule was set: {error} (--mount says where {root} is mounted now)") from None
    for client, rule in zip(clients, rules, strict=True):
        client.add(rule["path"], **{key: rule[key] for key in ("recursive", "keep", "bypass", "processes")})
    return " and ".join(dict.fromkeys(client.mountpoint for client in clients))


def _print(advice: dict[str, Any]) -> None:
    whose = f" for {advice['process']}" if advice["process"] else ""
    if advice["rules"]:
        _print_rules(advice)
        say()
        _print_prediction(advice, whose)
        _print_losers(advice["without_rules"], advice["with_rules"])
    else:
        size, read = format_size(advice["size_bytes"]), format_size(advice["with_rules"]["source_read_bytes"])
        say(f"No rule would help{whose}: in a cache of {size}, none that was tried saves even 1%.")
        say(f"Misses read {read}; `dirprio analyze` shows other sizes.")
    _print_other_sizes(advice)


def _print_rules(advice: dict[str, Any]) -> None:
    for rule in advice["rules"]:
        say(rule["command"])
    say()
    is_estimate = advice["sampled"] and len(advice["rules"]) > 1
    print_table(
        ("directory", "holds", "saves about" if is_estimate else "saves"),
        [
            (
                rule["trace_path"],
                "nothing" if rule["bypass"] else format_size(rule["footprint_bytes"]),
                format_size(rule["saved_bytes"]),
            )
            for rule in advice["rules"]
        ],
        "<>>",
    )


def _print_prediction(advice: dict[str, Any], whose: str) -> None:
    before, after = advice["without_rules"], advice["with_rules"]
    figures = [
        (f"source bytes{whose}", "source_read_bytes", format_size),
        (f"source reads{whose}", "source_reads", "{:,}".format),
        (f"source time{whose} (estimate, {advice['estimated_with']})", "source_read_seconds", format_seconds),
    ]
    if whose:
        figures.append(("source bytes for all processes", "all_source_read_bytes", format_size))
    print_table(
        (f"predicted in a cache of {format_size(advice['size_bytes'])}", "without", "with", "change"),
        [
            (title, show(before[key]), show(after[key]), f"{after[key] / before[key] - 1:+.1%}")
            for title, key, show in figures
        ],
        "<>>>",
    )


def _print_losers(before: dict[str, Any], after: dict[str, Any]) -> None:
    """Name the busy processes that pay for the others' gain."""
    for name, size_bytes in after["source_read_bytes_by_process"].items():
        old_bytes = before["source_read_bytes_by_process"].get(name, 0)
        if name and size_bytes > old_bytes * 1.1 and size_bytes * 100 > after["all_source_read_bytes"]:
            change = f"{format_size(size_bytes)} instead of {format_size(old_bytes)}"
            say(f"{name} would read {change}; if it matters most, use --for {shell_quote(name)}.")


def _print_other_sizes(advice: dict[str, Any]) -> None:
    now = format_size(advice["with_rules"]["source_read_bytes"])
    rules = " and the same rules" if advice["rules"] else ""
    for key, verdict in (
        ("smaller_cache", "A smaller cache would do as well"),
        ("larger_cache", "A larger cache would do much better"),
    ):
        if other := advice[key]:
            size, read = _size_argument(other["size_bytes"]), format_size(other["source_read_bytes"])
            say(f"{verdict}: with --size {size}{rules}, misses read {read} against {now}.")
