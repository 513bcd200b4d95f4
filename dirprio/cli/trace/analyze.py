"""`dirprio analyze`."""

import argparse
import os
from pathlib import Path
from typing import Any

from dirprio.analysis.statistics.profile import profile
from dirprio.analysis.statistics.summary import TRAFFIC_HEADER, facts, traffic_rows
from dirprio.cli.output import print_json, print_table, say
from dirprio.cli.trace.input import is_same_file, reading
from dirprio.errors import DirprioError
from dirprio.sizes import format_size

_TABLE_ROWS = 10


def run(args: argparse.Namespace) -> int:
    if args.html and is_same_file(args.html, args.trace):
        raise DirprioError(f"{args.html} is the trace itself; give --html another name")
    if args.html and not os.path.isdir(os.path.dirname(args.html) or "."):
        raise DirprioError(f"cannot write {args.html}: its directory does not exist")
    with reading(args, "Analysing") as (trace, progress):
        found = profile(trace, args.block_size or trace.block_size_bytes, progress)
    if args.html:
        from dirprio.analysis.statistics.report import page

        Path(args.html).write_text(page(os.path.basename(trace.name), found), encoding="utf-8")
    if args.json:
        print_json(found)
    else:
        _print(found)
    return 0


def _print(found: dict[str, Any]) -> None:
    for label, value in facts(found):
        say(f"{label:<21}{value}")
    if curve := found["miss_ratio_curve"]:
        say()
        print_table(("LRU size", "miss ratio"), _curve_rows(curve, found["block_size_bytes"]), ">>")
    for title, groups, label in (
        ("directory", found["directories"], "path"),
        ("process", found["processes"], "name"),
    ):
        if groups:
            say()
            print_table((title, *TRAFFIC_HEADER), traffic_rows(groups, label, _TABLE_ROWS), "<>>>>>")


def _curve_rows(curve: list[dict[str, Any]], block_size_bytes: int) -> list[tuple[str, str]]:
    """Doubling sizes, up to the one beyond which nothing is gained."""
    last = curve[-1]["size_bytes"]
    sizes = [block_size_bytes << power for power in range((last // block_size_bytes - 1).bit_length())]
    return [
        (
            format_size(size),
            f"{min((p['miss_ratio'] for p in curve if p['size_bytes'] <= size), default=1):.1%}",
        )
        for size in [*sizes, last][-_TABLE_ROWS:]
    ]
