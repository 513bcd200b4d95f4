"""The command line: one command for each benchmark, and `all`, `prepare` and `report`."""

import argparse
import contextlib
import fcntl
import json
import os
import shlex
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from dirprio.errors import DirprioError

from . import page, results, tables
from .benchmark import BASELINE, Benchmark, measure
from .cases import BENCHMARKS
from .rig import build, cgroups, contestants
from .rig.arena import Rig, Settings
from .rig.images import MANY_FILES, Images
from .rig.tools import require

PROGRAM = "examples/benchmarks/run"
PAGE = Path(__file__).parents[2] / "docs" / "benchmarks.md"
NAMED_TARGETS = {"short": build.SHORT_TARGETS, "whole": ("vmlinux",)}
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def natural(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def positive(text: str) -> int:
    if natural(text) == 0:
        raise ValueError(text)
    return int(text)


def checkout(text: str) -> str:
    if not Path(text, "dirprio", "__main__.py").is_file():
        raise argparse.ArgumentTypeError(f"{text} is not a checkout of dirprio")
    return os.path.abspath(text)


def make_parser() -> argparse.ArgumentParser:
    defaults = Settings()
    place = argparse.ArgumentParser(add_help=False)
    place.add_argument(
        "--work", type=Path, default="/var/tmp/dirprio-bench", metavar="DIR",
        help="where images and results are kept; needs 20 GiB on a fast disk (default: %(default)s)",
    )  # fmt: skip
    tree = argparse.ArgumentParser(add_help=False, parents=[place])
    tree.add_argument(
        "--tree", type=Path, help="a clean kernel tree or tar file (default: Debian's linux-source)"
    )
    common = argparse.ArgumentParser(add_help=False, parents=[tree])
    add = common.add_argument
    add("--runs", type=positive, default=defaults.runs, metavar="N", help="default: %(default)s")
    add("--only", type=lambda text: text.split(","), metavar="CONTESTANT,...", help="run only these")
    add("--target", default="mm/", help="make's targets; `short` is eight objects of mm/, `whole` the kernel")
    add("--jobs", type=positive, default=defaults.make_jobs, metavar="N", help="make's -j (default: 2)")
    add("--disk-rate", type=positive, default=defaults.disk_rate, metavar="N", help="requests a second (500)")
    add(
        "--disk-mib-s",
        type=natural,
        default=defaults.disk_mib_s,
        metavar="N",
        help="MiB/s (100); 0: no limit",
    )
    add("--mount-option", action="append", default=[], metavar="OPTION", help="as in ='--block-size 16K'")
    add("--baseline", type=checkout, metavar="DIR", help="another checkout of dirprio, to compare with")
    add("--smoke", action="store_true", help="one run at tiny sizes, to see that it works")

    parser = argparse.ArgumentParser(
        PROGRAM, description="Benchmarks of dirprio. See the README beside this."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, benchmark in BENCHMARKS.items():
        names = f"Contestants: {', '.join(benchmark.contestants)}."
        if benchmark.optional_contestants:
            names += f" With --only, also {', '.join(benchmark.optional_contestants)}."
        commands.add_parser(
            name, parents=[common], help=benchmark.title, description=benchmark.setup, epilog=names
        )
    commands.add_parser("all", parents=[common], help="Run every benchmark")
    commands.add_parser("prepare", parents=[tree], help="Make all the images now, instead of at first use")
    report = commands.add_parser("report", parents=[place], help="Put stored results on the figures page")
    report.add_argument("files", nargs="*", type=Path, metavar="JSON", help="default: WORK/results/*.json")
    report.add_argument("--page", type=Path, default=PAGE, help="default: docs/benchmarks.md")
    return parser


def settings_of(args: argparse.Namespace) -> Settings:
    targets = NAMED_TARGETS.get(args.target) or tuple(args.target.split())
    return Settings(
        runs=1 if args.smoke else args.runs,
        disk_rate=args.disk_rate,
        disk_mib_s=args.disk_mib_s,
        make_targets=build.SHORT_TARGETS[:2] if args.smoke else targets,
        make_jobs=args.jobs,
        mount_options=tuple(word for option in args.mount_option for word in shlex.split(option)),
        baseline=args.baseline,
        smoke=args.smoke,
    )


def command_line(benchmark: Benchmark, args: argparse.Namespace) -> str:
    """The command that repeats this one benchmark, without the options that name places on this machine."""
    usual = make_parser().parse_args([benchmark.name])
    words = [PROGRAM, benchmark.name]
    for name in (
        "runs",
        "disk_rate",
        "disk_mib_s",
        *(("target", "jobs") if "make" in benchmark.programs else ()),
    ):
        if getattr(args, name) != getattr(usual, name):
            words += [f"--{name.replace('_', '-')}", str(getattr(args, name))]
    words += ["--baseline", "CHECKOUT"] if args.baseline and BASELINE in benchmark.contestants else []
    words += ["--only", ",".join(args.only)] if args.only else []
    words += [f"--mount-option={option}" for option in args.mount_option] + ["--smoke"] * args.smoke
    return shlex.join(words)


def choose_contestants(benchmark: Benchmark, only: list[str] | None, strict: bool) -> list[str]:
    known = [*benchmark.contestants, *benchmark.optional_contestants]
    if strict and (unknown := set(only or ()) - set(known)):
        raise DirprioError(f"{benchmark.name} has no {min(unknown)!r}: choose from {', '.join(known)}")
    return [name for name in known if name in (only or benchmark.contestants)]


@contextlib.contextmanager
def work_folder(args: argparse.Namespace) -> Iterator[Images]:
    if os.geteuid() != 0:
        raise DirprioError("loop devices and cgroups need root: run this with sudo")
    require("losetup", "mkfs.ext4")
    args.work.mkdir(mode=0o700, parents=True, exist_ok=True)
    if args.work.stat().st_uid != 0:
        raise DirprioError(
            f"{args.work} is not root's, and root builds from it: choose another --work folder"
        )
    with open(args.work / "lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DirprioError(f"another benchmark is using {args.work}: let it finish") from None
        yield Images(args.work.resolve(), args.tree)


def run_one(benchmark: Benchmark, args: argparse.Namespace, rig: Rig) -> None:
    from .plots import plot

    chosen = choose_contestants(benchmark, args.only, strict=args.command != "all")
    lacks_baseline = BASELINE in chosen and not args.baseline
    if lacks_baseline:
        print(f"{benchmark.name}: without --baseline, {BASELINE} is left out", file=sys.stderr)
        chosen.remove(BASELINE)
    if not chosen:
        return
    require(
        *benchmark.programs, *{p for name in chosen for p in contestants.PROGRAMS[name.partition("-")[0]]}
    )
    started = time.monotonic()
    result = results.assemble(benchmark, rig, measure(benchmark, rig, chosen), command_line(benchmark, args))
    # An experiment must not overwrite what the figures page is made from.
    experiment = args.smoke or args.only or args.mount_option or args.runs < 3 or lacks_baseline
    path = rig.images.work / ("experiments" if experiment else "results") / f"{benchmark.name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(result, indent=1) + "\n")
    plot(result, path.with_suffix(".png"))
    print(f"\n## {benchmark.title}\n\n{tables.render(result)}\n", flush=True)
    print(f"Took {time.monotonic() - started:.0f} s. Wrote {path} and its plot.\n", file=sys.stderr)


def run_benchmarks(args: argparse.Namespace) -> int:
    """A benchmark that fails does not stop the others."""
    status = 0
    with work_folder(args) as images, cgroups.delegated(cgroups.own_cgroup()) as cgroup:
        for benchmark in BENCHMARKS.values() if args.command == "all" else [BENCHMARKS[args.command]]:
            try:
                run_one(benchmark, args, Rig(settings_of(args), images, cgroup))
            except DirprioError as error:
                print(f"{benchmark.name}: {error}", file=sys.stderr)
                status = 1
    return status


def prepare(args: argparse.Namespace) -> int:
    with work_folder(args) as images:
        for make in (
            images.kernel,
            images.build_folder,
            images.configured_kernel,
            images.data,
            images.archive,
        ):
            make()
        for files in (MANY_FILES, 10 * MANY_FILES):
            images.many(files)
    return 0


def report(args: argparse.Namespace) -> int:
    from .plots import plot

    files = args.files or sorted((args.work / "results").glob("*.json"))
    if not files:
        raise DirprioError(f"no results in {args.work / 'results'}: run a benchmark first")
    text = args.page.read_text()
    for result in map(results.load, files):
        figure = f"figures/{result['name']}.png"
        text = page.publish(text, result, figure)
        (args.page.parent / "figures").mkdir(exist_ok=True)
        plot(result, args.page.parent / figure)
    args.page.write_text(text)
    return 0


def main(arguments: list[str] | None = None) -> int:
    args = make_parser().parse_args(arguments)
    try:
        return {"prepare": prepare, "report": report}.get(args.command, run_benchmarks)(args)
    except (DirprioError, OSError) as error:
        print(f"{PROGRAM}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ninterrupted; mounts, devices and cgroups are removed", file=sys.stderr)
        return 130


def interrupt_once(*_: object) -> None:
    """A second Ctrl-C must not cut the clean-up short."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


if __name__ == "__main__":
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, interrupt_once)
    sys.exit(main())
