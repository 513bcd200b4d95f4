"""`dirprio recover`: replay a write-back journal without mounting."""

import argparse
import os
from typing import Any

from dirprio.cli.output import counted, say, warn
from dirprio.sizes import format_size


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "recover",
        help="replay a write-back journal into its source",
        description="Write what a crashed --write-back mount had made durable in its journal to the source. "
        "Mounting again with the same --disk-cache does this too.",
        epilog="examples:\n  dirprio recover ~/.cache/data",
    )
    parser.add_argument("folder", metavar="DISK_CACHE_DIR", help="the mount's --disk-cache")
    parser.set_defaults(run=_recover)


def _recover(args: argparse.Namespace) -> int:
    from contextlib import closing

    from dirprio.storage.cache_folder import CacheFolder
    from dirprio.storage.writeback import pending
    from dirprio.storage.writeback.recovery import recover

    with closing(CacheFolder(os.path.realpath(args.folder), create=False)) as folder:
        report = recover(folder)
        if report.files:
            files = counted(report.files, "file")
            say(f"Recovered {format_size(report.size_bytes)} in {files} of {report.source}")
        for line in report.warnings(folder.path):
            warn(line)
        pending.refuse_if_missing(folder.path)
    if not report.files:
        say("Nothing to recover")
    return 1 if report.damaged else 0
