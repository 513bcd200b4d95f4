"""Running out of memory as one line of advice, in place of a traceback or the kernel's OOM killer."""

import contextlib
import resource
import sys
from collections.abc import Iterator

import psutil

from dirprio.errors import DirprioError
from dirprio.priority.memory import headrooms

_RESERVE_BYTES = 4 << 20  # given back at the end, so that there is room to unwind and report


def _limit_to_free_memory() -> None:
    """An allocation beyond what the machine or the cgroup can give then fails, and nothing is killed."""
    free_bytes = min(each.available_bytes for each in headrooms()) + psutil.swap_memory().free
    limit_bytes = psutil.Process().memory_info().data + free_bytes * 9 // 10
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or limit_bytes < soft:
        resource.setrlimit(resource.RLIMIT_DATA, (limit_bytes, hard))


@contextlib.contextmanager
def out_of_memory_as_error() -> Iterator[None]:
    old_limits = resource.getrlimit(resource.RLIMIT_DATA)
    reserve, old_hook = bytes(_RESERVE_BYTES), sys.unraisablehook

    def report_unraisable(failure: "sys.UnraisableHookArgs") -> None:
        if failure.exc_type is not MemoryError:  # closing a reader, as the error passes it, takes memory too
            old_hook(failure)

    sys.unraisablehook = report_unraisable
    try:
        _limit_to_free_memory()
        yield
    except MemoryError:
        del reserve
        raise DirprioError(
            "out of memory, which grows with the number of distinct blocks; "
            "use a larger --block-size, or a shorter part of the trace"
        ) from None
    finally:
        sys.unraisablehook = old_hook
        resource.setrlimit(resource.RLIMIT_DATA, old_limits)
