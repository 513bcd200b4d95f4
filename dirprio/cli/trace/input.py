"""What analyze, simulate and advise share: opening the trace, showing progress and passing on notes."""

import argparse
import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator

from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.trace import Trace, open_trace
from dirprio.cache.pools import MOUNT_OVERHEAD, Overhead
from dirprio.cli.output import is_terminal, warn
from dirprio.cli.trace.memory_limit import out_of_memory_as_error

_QUIET_SECONDS = 0.5
_REDRAW_SECONDS = 0.1


@contextlib.contextmanager
def reading(args: argparse.Namespace, verb: str) -> Iterator[tuple[Trace, Callable[[float], None]]]:
    """The trace, and a function that takes the share of the work that is done."""
    options = TraceOptions(
        args.format, args.encoding, args.sector_size, dict(args.column), dict(args.unit), dict(args.operation)
    )
    with out_of_memory_as_error(), open_trace(args.trace, options) as trace:
        if trace.recording and trace.recording.kernel_cache:
            missing = (
                "reads repeated within moments"
                if trace.recording.drops_kernel_pages
                else "the reads that it served"
            )
            trace.note(f"the kernel's cache was on, so {missing} are missing from the trace")
        with _progress(verb) as progress:
            yield trace, progress
    for note in trace.notes:
        warn(f"{trace.name}: {note}")


def overhead_of(trace: Trace) -> Overhead | None:
    """A recording stands for a mount, which pays for its bookkeeping out of its size."""
    return MOUNT_OVERHEAD if trace.recording else None


def is_same_file(first: str, second: str) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


@contextlib.contextmanager
def _progress(verb: str) -> Iterator[Callable[[float], None]]:
    if not is_terminal(sys.stderr):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # No thread redraws it, since workers are forked meanwhile.
    bar = Progress(console=Console(stderr=True), transient=True, auto_refresh=False)
    task = bar.add_task(verb, total=1)
    due = time.monotonic() + _QUIET_SECONDS

    def show(share: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _REDRAW_SECONDS
            bar.start()
            bar.update(task, completed=share, refresh=True)

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
