"""From a trace to advice: search on a sample if the trace is long, then check on the whole of it."""

import tempfile
from collections.abc import Callable
from typing import Any

from dirprio.analysis.advice import sizes
from dirprio.analysis.advice.footprints import Footprints, measure_footprints
from dirprio.analysis.advice.proposals import Plan
from dirprio.analysis.advice.sampling import sample
from dirprio.analysis.advice.search import MIN_GAIN, Search
from dirprio.analysis.advice.spool import Spool
from dirprio.analysis.advice.trials import Goal, Outcome, Trial, Trials, Workload
from dirprio.analysis.simulation.design import Design
from dirprio.analysis.simulation.devices import Measurement
from dirprio.analysis.simulation.sweep import choose_device
from dirprio.analysis.simulation.workers import core_count, run_all
from dirprio.analysis.traces.events import BlockNumbers
from dirprio.analysis.traces.trace import Trace
from dirprio.errors import DirprioError

_MIN_PARALLEL_SEGMENTS = 8  # below this, starting workers takes longer than the work
_MIN_ADVISED_BLOCKS = 16
_NO_DIRECTORIES = "the trace names no files, so it has no directories; use `dirprio record` or `strace -f -y`"


def advise(
    trace: Trace,
    design: Design,
    process: str | None = None,
    device_name: str | None = None,
    may_bypass: bool = True,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """The rules, best first, with the source's load without and with them. Paths are the trace's."""
    with tempfile.TemporaryFile(prefix="dirprio-advise-") as file:
        spool = Spool(file)
        measurement = _read(trace, design.block_size_bytes, spool, lambda share: progress(0.2 * share))
        device = choose_device(device_name, measurement)
        goal, jobs = Goal(device.read, process), core_count() if len(spool) >= _MIN_PARALLEL_SEGMENTS else 1
        exact = Trials(Workload(spool), design, goal, jobs)
        footprints = _survey(exact, spool, design, jobs)
        _check_process(process, footprints, exact.outcome(Plan()))
        progress(0.4)
        workload = sample(spool, design, exact.outcome(Plan()), footprints)
        estimate = Trials(workload, design, goal, jobs) if workload else exact
        names = [name for name in footprints.read_bytes_by_process if name and name != process and may_bypass]
        search = Search(estimate, footprints, exact.cost(Plan()))
        plan = search.best_plan(names, lambda share: progress(0.4 + 0.3 * share))
        progress(0.75)
        plan, other_sizes = _checked(plan, estimate, exact, footprints, design.block_size_bytes)
        before, after = _load(exact.outcome(Plan())), _load(exact.outcome(plan))
        return {
            "rules": _rules(plan, exact if len(plan) == 1 else estimate, footprints),
            "size_bytes": design.size_bytes,
            "block_size_bytes": design.block_size_bytes,
            "policy": design.policy,
            "process": process,
            "estimated_with": device.name,
            "sampled": workload is not None,
            "without_rules": before,
            "with_rules": after,
            "saved_bytes": before["source_read_bytes"] - after["source_read_bytes"],
            **{
                name: size and {"size_bytes": size, **_load(exact.outcome(plan, size))}
                for name, size in zip(("smaller_cache", "larger_cache"), other_sizes, strict=True)
            },
        }


def _read(
    trace: Trace, block_size_bytes: int, spool: Spool, progress: Callable[[float], None]
) -> Measurement:
    measurement, has_paths = Measurement(), False
    for batch in trace.batches(block_size_bytes, progress, wants_times=False):
        if isinstance(batch, BlockNumbers) or not (has_paths := has_paths or any(batch.paths)):
            raise DirprioError(_NO_DIRECTORIES)
        measurement.feed(batch)
        spool.append(batch)
    if not has_paths:
        raise DirprioError("the trace holds no reads or writes, so there is nothing to advise on")
    return measurement


def _survey(exact: Trials, spool: Spool, design: Design, jobs: int) -> Footprints:
    """Simulate the whole trace without rules, and meanwhile measure its footprints."""
    trial = Trial(Plan(), design.size_bytes)
    tasks: list[Callable[[], Any]] = [
        lambda: exact.simulate(trial),
        lambda: measure_footprints(spool, design.block_size_bytes),
    ]
    results = run_all(lambda number: tasks[number](), range(len(tasks)), jobs)
    exact.outcomes[trial] = results[0]
    footprints: Footprints = results[1]
    return footprints


def _check_process(process: str | None, footprints: Footprints, outcome: Outcome) -> None:
    readers = footprints.read_bytes_by_process
    if process is not None and process not in readers:
        busiest = sorted(
            filter(None, readers), key=lambda name: (-outcome.bytes_by_process.get(name, 0), name)
        )
        names = ", ".join(busiest[:12]) or "not named"
        raise DirprioError(f"no process called {process!r} reads in the trace; its readers are {names}")


def _checked(
    plan: Plan, estimate: Trials, exact: Trials, footprints: Footprints, block_size_bytes: int
) -> tuple[Plan, tuple[int | None, int | None]]:
    """The plan, and a smaller and a larger size, each only if it holds up on the whole trace."""
    base_cost = exact.cost(Plan())
    expected = base_cost * estimate.cost(plan) / (estimate.cost(Plan()) or 1)
    floor_bytes = _MIN_ADVISED_BLOCKS * block_size_bytes
    smaller = sizes.smaller_size(estimate, plan, expected, floor_bytes, footprints.all_bytes)
    larger = sizes.larger_size(estimate, plan, expected, footprints.all_bytes)
    if larger and smaller == floor_bytes:  # the cache is too small to help, which is no reason to shrink it
        smaller = None
    exact.run(Trial(plan, size) for size in (exact.size_bytes, smaller, larger) if size)
    cost = exact.cost(plan)
    if plan and cost > base_cost * (1 - MIN_GAIN):
        return _checked(Plan(), estimate, exact, footprints, block_size_bytes)
    if smaller and exact.cost(plan, smaller) > cost * (1 + sizes.MAX_LOSS):  # the sample was too hopeful
        smaller *= 2
        if smaller * 2 > exact.size_bytes or exact.cost(plan, smaller) > cost * (1 + sizes.MAX_LOSS):
            smaller = None
    if larger and exact.cost(plan, larger) > cost * (1 - sizes.MIN_SAVING):
        larger = sizes.round_sizes(larger, 2 * larger)[0]
        if exact.cost(plan, larger) > cost * (1 - sizes.MIN_SAVING):
            larger = None
    return plan, (smaller, larger)


def _rules(plan: Plan, trials: Trials, footprints: Footprints) -> list[dict[str, Any]]:
    trials.run(Trial(plan - {each}, trials.size_bytes) for each in plan)
    return [
        {
            "path": each.path,
            "recursive": each.recursive,
            "keep": each.keep,
            "bypass": bool(each.processes),
            "processes": list(each.processes),
            "footprint_bytes": sum(size for path, size in footprints.bytes.items() if each.covers(path)),
            "saved_bytes": round(trials.outcome(plan - {each}).read_bytes - trials.outcome(plan).read_bytes),
        }
        for each in sorted(plan, key=lambda each: (-trials.cost(plan - {each}), each))
    ]


def _load(outcome: Outcome) -> dict[str, Any]:
    return {
        "source_reads": outcome.reads,
        "source_read_bytes": outcome.read_bytes,
        "source_read_seconds": outcome.seconds,
        "all_source_read_bytes": sum(outcome.bytes_by_process.values()),
        "source_read_bytes_by_process": outcome.bytes_by_process,
    }
