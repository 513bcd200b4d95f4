"""Progress of slow commands, on standard error: a bar on a terminal, an occasional line elsewhere."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from dirprio.cli.output import is_terminal
from dirprio.control.results import DrainProgress, WarmProgress
from dirprio.sizes import format_size

if TYPE_CHECKING:
    from rich.progress import Progress

LINE_INTERVAL_SECONDS = 5.0


class _Meter:
    """Shows nothing, and loads nothing, until there is progress to show."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar: Progress | None = None
        self._next_line_at = time.monotonic() + LINE_INTERVAL_SECONDS

    def show(self, done_bytes: int, total_bytes: int | None) -> None:
        amount = "" if total_bytes is None else f"{format_size(done_bytes)} of {format_size(total_bytes)}"
        if is_terminal(sys.stderr):
            bar = self._bar = self._bar or self._start_bar()
            bar.update(bar.task_ids[0], completed=done_bytes, total=total_bytes, amount=amount)
        elif amount and time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + LINE_INTERVAL_SECONDS
            print(f"{self._title}: {amount}", file=sys.stderr)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()

    def _start_bar(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TimeRemainingColumn

        columns = (self._title, BarColumn(), "{task.fields[amount]}", TimeRemainingColumn())
        bar = Progress(*columns, console=Console(stderr=True), transient=True)
        bar.add_task(self._title, total=None, amount="")
        bar.start()
        return bar


@contextlib.contextmanager
def warm_progress(title: str = "Warming") -> Iterator[Callable[[WarmProgress], None]]:
    with contextlib.closing(_Meter(title)) as meter:
        meter.show(0, None)  # measuring the tree comes first, and takes a while on a slow source
        yield lambda progress: meter.show(progress["bytes"], progress["total_bytes"])


@contextlib.contextmanager
def drain_progress() -> Iterator[Callable[[DrainProgress], None]]:
    most_bytes = 0

    def show(progress: DrainProgress) -> None:
        nonlocal most_bytes
        most_bytes = max(most_bytes, progress["dirty_bytes"])
        if most_bytes:
            meter.show(most_bytes - progress["dirty_bytes"], most_bytes)

    with contextlib.closing(_Meter("Writing to the source")) as meter:
        yield show
