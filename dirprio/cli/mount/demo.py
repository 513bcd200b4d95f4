"""`demo`: case 1 of Saitou, Nomura and Taniguchi, "Directory oriented buffer cache mechanism"."""

import argparse
import os
import signal
import sys
import time
from pathlib import Path
from typing import NamedTuple

from dirprio.cli import parsing
from dirprio.cli.output import print_table, say
from dirprio.errors import DirprioError
from dirprio.sizes import format_size

FILE_BYTES = 1 << 20
CACHE_BYTES = 4 << 20
READ_BYTES = 1 << 10
ROUNDS = 10
PRIORITY_DIRECTORY = "directory2"
FILES = [f"directory{1 if number <= 3 else 2}/file{number}" for number in range(1, 7)]

# The paper's table 1, without and with the rule.
PAPER_DISK_IOS = (8251, 4991)
PAPER_SECONDS = (7.18, 5.03)

_INTRODUCTION = """\
Case 1 of Saitou, Nomura and Taniguchi, "Directory oriented buffer cache
mechanism", on a real mount. Six files of 1 MiB are read in turn, ten times
over, 1 KiB at a time, through a 4 MiB cache with the kernel's cache off.
Three of them lie in directory2.
"""


class Run(NamedTuple):
    driver: str
    source_bytes: int
    source_reads: int
    seconds: float


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "demo",
        run_demo,
        "repeat the paper's first experiment on a temporary mount",
        "Reads six files through a cache that holds four, without and with a rule, and\n"
        "prints the source traffic beside the paper's figures. It leaves nothing behind.",
        "dirprio demo",
        "dirprio demo --driver fusepy",
    )
    parser.add_argument(
        "--driver",
        choices=("auto", "kernel", "fusepy"),
        default="auto",
        metavar="auto|kernel|fusepy",
        help="as for mount (default: auto)",
    )


def run_demo(args: argparse.Namespace) -> int:
    import tempfile

    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))  # unwinds, and so cleans up
    print(_INTRODUCTION, flush=True)
    with tempfile.TemporaryDirectory(prefix="dirprio-demo-") as scratch:
        source, mountpoint = Path(scratch, "source"), Path(scratch, "mount")
        mountpoint.mkdir()
        for name in FILES:
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(os.urandom(FILE_BYTES))
        print("Reading with no rule, which is plain LRU ...", flush=True)
        plain = _run(source, mountpoint, args, with_rule=False)
        print(f"Reading after `dirprio add {PRIORITY_DIRECTORY}` ...", flush=True)
        ruled = _run(source, mountpoint, args, with_rule=True)
    _report(plain, ruled)
    return 0


def _run(source: Path, mountpoint: Path, args: argparse.Namespace, *, with_rule: bool) -> Run:
    from dirprio.client.launch import mount

    contents = {name: (source / name).read_bytes() for name in FILES}
    with mount(
        source,
        mountpoint,
        size=CACHE_BYTES,
        driver=args.driver,
        kernel_cache=False,
        read_ahead=0,
        saved_rules=False,
    ) as client:
        if with_rule:
            client.add(mountpoint / PRIORITY_DIRECTORY)
        began = time.perf_counter()
        for name in FILES * ROUNDS:
            with open(mountpoint / name, "rb", buffering=0) as file:
                if b"".join(iter(lambda: file.read(READ_BYTES), b"")) != contents[name]:
                    raise DirprioError(f"{name} came through the mount with wrong bytes")
        seconds = time.perf_counter() - began
        status = client.status()
    return Run(status["driver"], status["source"]["read_bytes"], status["source"]["reads"], seconds)


def _report(plain: Run, ruled: Run) -> None:
    measures = (
        ("Read from the source", format_size, plain.source_bytes, ruled.source_bytes),
        ("Source reads", "{:,}".format, plain.source_reads, ruled.source_reads),
        ("Time", "{:.2f} s".format, plain.seconds, ruled.seconds),
        ("The paper: disk I/Os", "{:,}".format, *PAPER_DISK_IOS),
        ("The paper: time", "{:.2f} s".format, *PAPER_SECONDS),
    )
    rows = [(name, show(old), show(new), _change(old, new)) for name, show, old, new in measures]
    say()
    print_table((f"{ruled.driver} driver", "NO RULE", "WITH THE RULE", "CHANGE"), rows, "<>>>")
    say()
    say("LRU drops each file just before it is needed again; the rule keeps three.")
    say("The paper's source was a disk. This one is in memory, so a miss costs little")
    say("time here: the traffic is the figure to compare.")


def _change(old: float, new: float) -> str:
    return f"{100 * abs(new - old) / old:.1f} % {'less' if new <= old else 'more'}"
