"""`dirprio recover`: replay a write-back journal without mounting."""

import argparse
import os
from typing import TYPE_CHECKING, Any

from dirprio.cli.output import counted, say, warn
from dirprio.sizes import format_size
from dirprio.text import printable

if TYPE_CHECKING:
    from dirprio.storage.writeback.recovery import Report


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="replay a write-back journal into its source",
        description="Write what a crashed --write-back mount had made durable in its journal to the source. "
        "Mounting again with the same --disk-cache does this too. "
        "While the source's filesystem is not mounted, nothing is written and the journal is kept.",
        epilog="examples:\n  dirprio recover ~/.cache/data\n"
        "  dirprio recover ~/.cache/data --source /mnt/new/data",
    )
    parser.add_argument("folder", metavar="DISK_CACHE_DIR", help="the mount's --disk-cache")
    parser.add_argument(
        "--source",
        metavar="DIR",
        help="where the source is now, if it was renamed, mounted elsewhere or copied with its times",
    )
    parser.set_defaults(run=_recover)


def _recover(args: argparse.Namespace) -> int:
    from contextlib import closing

    from dirprio.storage.cache_folder import CacheFolder
    from dirprio.storage.writeback import pending
    from dirprio.storage.writeback.recovery import Destination, SourceAwayError, recover

    destination = None if args.source is None else Destination(os.path.realpath(args.source), chosen=True)
    with closing(CacheFolder(os.path.realpath(args.folder), create=False)) as folder:
        try:
            report = recover(folder, destination)
        except SourceAwayError as error:
            _print(error.report, folder.path)
            raise
        _print(report, folder.path)
        pending.refuse_if_missing(folder.path)
    if not report.files:
        say("Nothing to recover")
    return 1 if report.damaged else 0


def _print(report: "Report", folder: str) -> None:
    if report.files:
        files = counted(report.files, "file")
        say(f"Recovered {format_size(report.size_bytes)} in {files} of {printable(report.source)}")
    for line in report.warnings(folder):
        warn(line)
