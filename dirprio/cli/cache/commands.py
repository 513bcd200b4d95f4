"""`warm`, `evict`, `resident`, `resize` and `flush`."""

import argparse
import os

from dirprio import mounts
from dirprio.cli import parsing
from dirprio.cli.cache.each_path import in_batches
from dirprio.cli.output import counted, percentage, print_json, print_table, say, warn
from dirprio.cli.progress import drain_progress, warm_progress
from dirprio.client.api import Client
from dirprio.client.cautions import size_caution
from dirprio.client.locate import find_mount
from dirprio.client.settings import cache_size
from dirprio.control.results import Residency, Warmed
from dirprio.errors import DirprioError
from dirprio.sizes import format_size


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "warm",
        run_warm,
        "load files and trees into the cache",
        "Reads in parallel, and stops at what fits in memory and on the disk tier.\n"
        "With --from, names that do not exist are passed over, and the only PATH, if\n"
        "any, is the directory in which relative names start.",
        "dirprio warm include lib",
        "git ls-files -z '*.h' | dirprio warm --from -",
        "dirprio warm --from build.trace",
    )
    _add_paths(parser, "*")
    help = "load the files that a list names (lines, or NUL-separated) or a trace read; - is standard input"
    parsing.completes(parser.add_argument("--from", dest="listed", metavar="FILE", help=help), parsing.FILE)

    details = "They leave the kernel's cache too. Rules stay."
    summary = "drop files and trees from the cache"
    _add_paths(parsing.add_command(subparsers, "evict", run_evict, summary, details, "dirprio evict build"))

    parser = parsing.add_command(
        subparsers,
        "resident",
        run_resident,
        "show how much of each path is cached",
        "Counts what dirprio holds in memory, and names the rule that applies.",
        "dirprio resident include src/*.c",
    )
    _add_paths(parser)
    parsing.add_json_flag(parser)

    details = "Shrinking drops the normal pool first. The size lasts until unmount."
    summary = "change the cache's size while it runs"
    parser = parsing.add_command(subparsers, "resize", run_resize, summary, details, "dirprio resize 2G")
    parser.add_argument(
        "size", type=parsing.checked(cache_size), metavar="SIZE", help="the new memory budget"
    )
    parsing.add_optional_path(parser)

    details = "Only a mount with --write-back has anything to wait for."
    summary = "wait until every write has reached the source"
    parsing.add_optional_path(
        parsing.add_command(subparsers, "flush", run_flush, summary, details, "dirprio flush")
    )


def _add_paths(parser: argparse.ArgumentParser, count: str = "+") -> None:
    action = parser.add_argument("paths", nargs=count, metavar="PATH", help="a file or directory in a mount")
    parsing.completes(action, parsing.FILE)


def run_warm(args: argparse.Namespace) -> int:
    if args.listed is not None:
        if len(args.paths) > 1 or not all(map(os.path.isdir, args.paths)):
            raise parsing.UsageError("with --from, give at most one PATH: the directory in which names start")
        return _warm_from(args.listed, *args.paths)
    if not args.paths:
        raise parsing.UsageError("give a PATH, or --from FILE")
    batches, status = in_batches(args.paths)
    for client, paths in batches:
        with warm_progress() as on_progress:
            warmed = client.warm(*paths, on_progress=on_progress)
        report_warming(warmed)
    return status


def _warm_from(file: str, start: str | None = None) -> int:
    from dirprio.cli.cache.warm_input import read_names
    from dirprio.client.warm_list import resolve

    names, recorded_source, recorded_mountpoint = read_names(file)
    entries = mounts.dirprio_mounts()
    if start is None and recorded_source is not None:
        same = [each for each in entries if each.mountpoint == recorded_mountpoint]
        same += [each for each in entries if each.source == recorded_source and each.root == "/"]
        start = (same[0] if same else find_mount(None)).mountpoint
    innermost_first = sorted({entry.mountpoint for entry in entries}, key=len, reverse=True)
    paths = resolve((os.path.join(start or "", name) for name in names), innermost_first)
    missing: list[str] = []
    found = False
    for mountpoint in innermost_first:
        if any(mounts.relative_to(path, mountpoint) is not None for path in paths):
            with warm_progress() as on_progress:
                warmed = Client(mountpoint).warm_from(paths, on_progress=on_progress)
            report_warming(warmed)
            found |= warmed["total_files"] > 0
            missing += warmed["missing"]
            paths = warmed["outside"]
    for passed_over, reason in ((missing, "not found"), (paths, "not in a dirprio mount")):
        if passed_over:
            warn(f"{counted(len(passed_over), 'name')} {reason}, such as {passed_over[0]}")
    if not names:
        say("The list is empty.")
    elif not found and (missing or paths):
        raise DirprioError("no file was found: give the directory in which the names start as PATH")
    return 0


def report_warming(warmed: Warmed) -> None:
    loaded = f"Warmed {format_size(warmed['bytes'])} in {counted(warmed['files'], 'file')}"
    if warmed["complete"]:
        say(f"{loaded}.")
    else:
        whole = f"{format_size(warmed['total_bytes'])} in {counted(warmed['total_files'], 'file')}"
        say(f"{loaded}, of {whole}: stopped at what fits.")
    if warmed["errors"]:
        raise DirprioError(f"{counted(warmed['errors'], 'file')} could not be read: check their permissions")


def run_evict(args: argparse.Namespace) -> int:
    batches, status = in_batches(args.paths)
    for client, paths in batches:
        evicted = client.evict(*paths)
        say(f"Evicted {format_size(evicted['bytes'])} of {counted(evicted['files'], 'file')}.")
    return status


def run_resident(args: argparse.Namespace) -> int:
    batches, status = in_batches(args.paths)
    found = [residency for client, paths in batches for residency in client.resident(*paths)]
    if args.json:
        print_json(found)
    elif found:
        header = ("RESIDENT", "SIZE", "CACHED", "FILES", "PATH", "RULE")
        print_table(header, [_residency_row(residency) for residency in found], ">>>><<")
    return status


def _residency_row(residency: Residency) -> tuple[str, ...]:
    return (
        format_size(residency["resident_bytes"]),
        format_size(residency["size_bytes"]),
        percentage(residency["resident_bytes"], residency["size_bytes"]),
        f"{residency['files']:,}",
        residency["path"],
        residency["rule"] or "-",
    )


def run_resize(args: argparse.Namespace) -> int:
    client = Client(args.path)
    size_bytes = client.resize(args.size)
    say(f"The cache of {client.mountpoint} is now {format_size(size_bytes)}.")
    if caution := size_caution(size_bytes):
        warn(caution)
    return 0


def run_flush(args: argparse.Namespace) -> int:
    with drain_progress() as on_progress:
        written_bytes = Client(args.path).flush(on_progress=on_progress)
    say(
        f"Wrote {format_size(written_bytes)} to the source." if written_bytes else "The source is up to date."
    )
    return 0
