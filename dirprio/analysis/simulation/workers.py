"""Work spread over the cores."""

import contextlib
import gc
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from dirprio.errors import DirprioError

Task = TypeVar("Task")
Result = TypeVar("Result")

_POLL_SECONDS = 0.2
_inherited: Callable[[Any], Any]  # in a worker; it comes by fork, so what it refers to is never pickled


def core_count() -> int:
    return len(os.sched_getaffinity(0))


def run_all(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    jobs: int,
    while_waiting: Callable[[], None] = lambda: None,
) -> list[Result]:
    """`work(task)` for each task, in order. A single task or job is done in this process."""
    if min(jobs, len(tasks)) <= 1:
        with _without_cycle_collection():
            return [work(task) for task in tasks]

    import multiprocessing
    from concurrent import futures

    context = multiprocessing.get_context("fork")
    others = set(context.active_children())
    with futures.ProcessPoolExecutor(min(jobs, len(tasks)), context, _enter_worker, (work,)) as pool:
        try:
            pending = [pool.submit(_do, task) for task in tasks]
            while futures.wait(pending, _POLL_SECONDS).not_done:
                while_waiting()
            return [each.result() for each in pending]
        except futures.BrokenExecutor:
            raise DirprioError("a worker was killed, perhaps for lack of memory; try fewer --jobs") from None
        except BaseException:
            for worker in set(context.active_children()) - others:
                worker.terminate()
            raise


@contextlib.contextmanager
def _without_cycle_collection() -> Iterator[None]:
    """The collector would walk millions of live blocks again and again, and free none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _enter_worker(work: Callable[[Any], Any]) -> None:
    global _inherited
    _inherited = work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us


def _do(task: Any) -> Any:
    with contextlib.suppress(MemoryError), _without_cycle_collection():
        return _inherited(task)
    gc.collect()  # the work's data goes with the first error; sending one to the parent takes memory too
    raise MemoryError
