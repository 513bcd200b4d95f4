"""The live view. Everything is drawn as `Text`, never as markup, so that names stay names."""

import contextlib
import math
import os
import select
import sys
import termios
import time
import tty
from collections.abc import Iterator, Sequence

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from dirprio.cli.cache import figures
from dirprio.cli.output import counted, duration
from dirprio.client.api import Client
from dirprio.control.results import Status
from dirprio.mounts import relative_to
from dirprio.sizes import format_size
from dirprio.text import printable

_PROCESS_HEADER = ("PID", "MISSES/S", "MISSED/S", "MISSES", "MISSED", "PROCESS")


def watch(client: Client, interval_seconds: float) -> None:
    console = Console()
    before = now = client.status()
    with (
        contextlib.suppress(KeyboardInterrupt),
        _keyboard() as keys,
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while True:
            live.update(frame(before, now, console.width, console.height), refresh=True)
            if _asked_to_quit(keys, interval_seconds):
                return
            before, now = now, client.status()


def print_once(client: Client, interval_seconds: float) -> None:
    before = client.status()
    time.sleep(interval_seconds)
    console = Console()
    console.print(frame(before, client.status(), console.width, None))


def frame(before: Status, now: Status, width: int, height: int | None) -> RenderableType:
    """One screen, with rates over the time between two statuses. With no height, every row is shown."""
    seconds = now["uptime_seconds"] - before["uptime_seconds"]
    per_second = 1 / seconds if seconds > 0 else 0.0
    lines = [*figures.verdict(now), *figures.summary(now), ("Source now", _traffic(before, now, per_second))]
    title = f"{now['driver']} driver, up {duration(now['uptime_seconds'])}"
    heading: list[RenderableType] = [
        _line(f"{'dirprio':<12}{_tail(now['mountpoint'], width - len(title) - 14)}  {title}", "bold"),
        _usage_bar(now, width),
        *(_line(f"{label:<12}{line}") for label, line in lines),
    ]
    rules = [
        figures.rule_row(rule, relative_to(rule["path"], now["mountpoint"]) or ".")
        for rule in sorted(now["rules"], key=lambda rule: -rule["resident_bytes"])
    ]
    processes = _process_rows(before, now, per_second)
    if height is not None:
        room = max(height - len(heading) - 9, 2)  # three gaps, three headers, two pools and the last line
        rules = rules[: max(room // 2, room - len(processes))]
        processes = processes[: room - max(len(rules), 1)]
    unlisted = now["rule_count"] - len(rules)
    rule_header = figures.RULE_HEADER
    if unlisted:
        rule_header = (*rule_header[:-1], f"{rule_header[-1]} ({unlisted:,} more)")
    note = figures.KERNEL_CACHE_NOTE if now["kernel_cache"] else "The kernel's cache is off."
    return Group(
        *heading,
        Text(),
        _table(figures.POOL_HEADER, figures.pool_rows(now), 0),
        Text(),
        _table(rule_header, rules, 5) if rules else _line("No rules yet: `dirprio add DIR` makes one."),
        Text(),
        _table(_PROCESS_HEADER, processes, 5) if processes else _line("No process has caused a miss."),
        _line(note if height is None else f"q quits. {note}", "dim"),
    )


def _traffic(before: Status, now: Status, per_second: float) -> str:
    old, new = before["source"], now["source"]
    if now.get("counted_seconds", math.inf) < now["uptime_seconds"] - before["uptime_seconds"]:
        old = {**old, "reads": 0, "read_bytes": 0, "writes": 0, "write_bytes": 0}  # reset in between
    read = format_size((new["read_bytes"] - old["read_bytes"]) * per_second)
    written = format_size((new["write_bytes"] - old["write_bytes"]) * per_second)
    reads = counted(round((new["reads"] - old["reads"]) * per_second), "read")
    writes = counted(round((new["writes"] - old["writes"]) * per_second), "write")
    return f"{read}/s in {reads}/s, {written}/s in {writes}/s"


def _process_rows(before: Status, now: Status, per_second: float) -> list[tuple[str, ...]]:
    """Those that miss most at present come first."""
    earlier = {process["pid"]: (process["miss_bytes"], process["misses"]) for process in before["processes"]}
    ranked = []
    for process in now["processes"]:
        old_bytes, old_misses = earlier.get(process["pid"], (0, 0))
        new_bytes, new_misses = (
            max(process["miss_bytes"] - old_bytes, 0),
            max(process["misses"] - old_misses, 0),
        )
        row = (
            str(process["pid"]),
            f"{new_misses * per_second:,.0f}",
            format_size(new_bytes * per_second),
            f"{process['misses']:,}",
            format_size(process["miss_bytes"]),
            process["name"],
        )
        ranked.append((new_bytes, process["miss_bytes"], row))
    return [row for _, _, row in sorted(ranked, reverse=True)]


def _usage_bar(status: Status, width: int) -> Text:
    """The pools differ in character as well as in colour, so that the bar reads under NO_COLOR."""
    legend = Text.assemble((" # protected", "green"), (" = normal", "blue"))
    cells = max(width - 14 - len(legend), 4)
    cells_a_byte = cells / max(status["size_bytes"], 1)
    protected = min(round(status["pools"]["protected"]["bytes"] * cells_a_byte), cells)
    normal = min(round(status["pools"]["normal"]["bytes"] * cells_a_byte), cells - protected)
    free = " " * (cells - protected - normal)
    return Text.assemble(
        f"{'Pools':<12}[",
        ("#" * protected, "green"),
        ("=" * normal, "blue"),
        f"{free}]",
        legend,
        no_wrap=True,
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], name_column: int) -> Table:
    """Figures keep their width; the column of names takes what is left."""
    table = Table(box=None, pad_edge=False, expand=True, header_style="bold")
    for index, title in enumerate(header):
        is_name = index == name_column
        table.add_column(
            title, justify="left" if is_name else "right", no_wrap=True, ratio=1 if is_name else None
        )
    for row in rows:
        table.add_row(*map(_line, row))
    return table


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text), style, no_wrap=True, overflow="ellipsis")


def _tail(path: str, width: int) -> str:
    path = printable(path)
    return path if len(path) <= width else "..." + path[-max(width - 3, 1) :]


@contextlib.contextmanager
def _keyboard() -> Iterator[list[int]]:
    """The descriptors to read keys from, without echo and without waiting for Enter."""
    if not sys.stdin or not sys.stdin.isatty():
        yield []
        return
    settings = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin)
        yield [sys.stdin.fileno()]
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, settings)


def _asked_to_quit(keys: list[int], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while select.select(keys, [], [], max(deadline - time.monotonic(), 0))[0]:
        pressed = os.read(keys[0], 64)
        if not pressed or b"q" in pressed.lower():
            return True
    return False
