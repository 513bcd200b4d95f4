"""A mount's restarts, and its trouble with the source, in words for `status`, `top` and `doctor`."""

from collections.abc import Iterator

from dirprio.cli.output import counted, duration
from dirprio.control.results import Status


def restart_lines(status: Status) -> Iterator[tuple[str, str]]:
    if restarts := status.get("restarts"):  # a daemon of 0.1.0 has no such key
        line = f"{restarts:,}, {status['crashes']:,} of them after a crash"
        if status["lost_files"]:
            line += (
                f"; in the last, {counted(status['lost_files'], 'file')} lost locks or writes: see the log"
            )
        yield "Restarts", line


def troubles(status: Status) -> Iterator[str]:
    if problem := status.get("source_problem"):
        yield problem
    for wait in status.get("waiting", ()):
        line = f"{wait['filesystem']} has not answered for {duration(wait['seconds'])}"
        line += f" ({counted(wait['requests'], 'request')} waiting)"
        yield (
            f"{line}; cached files are served unchecked, and may be stale" if wait["serving_stale"] else line
        )
