"""A benchmark's stored result: every sample, medians with their spread, verdicts and the hardware."""

import dataclasses
import json
import math
import os
import platform
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

import dirprio
from dirprio.errors import DirprioError

from .benchmark import Benchmark, Figures, Target
from .rig.arena import Rig
from .rig.cgroups import Version1

FORMAT_VERSION = 1
Result = dict[str, Any]
Summary = dict[str, dict[str, dict[str, float]]]  # contestant, metric, then median, min and max


def summarize(samples: Mapping[str, Sequence[Figures]]) -> Summary:
    def spread(values: list[float]) -> dict[str, float]:
        return {"median": statistics.median(values), "min": min(values), "max": max(values)}

    return {
        contestant: {metric: spread([run[metric] for run in runs]) for metric in runs[0]}
        for contestant, runs in samples.items()
    }


def percentile(values: Sequence[float], percent: float) -> float:
    """By nearest rank, so that it is one of the values."""
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def judge(target: Target, summary: Summary) -> dict[str, Any]:
    """The verdict on the value as printed. Where fusepy ran the same way, its value stands beside it."""
    value = _value(target, summary)
    met = None
    if value is not None and (target.at_most, target.at_least) != (None, None):
        met = (target.at_most is None or value <= target.at_most) and (
            target.at_least is None or value >= target.at_least
        )
    twin = dataclasses.replace(
        target,
        contestant=target.contestant.replace("dirprio", "fusepy"),
        against=target.against and target.against.replace("dirprio", "fusepy"),
    )
    beside = _value(twin, summary) if twin != target else None
    return dataclasses.asdict(target) | {"value": value, "met": met, "fusepy_value": beside}


def _value(target: Target, summary: Summary) -> float | None:
    """None if a contestant did not run, or the baseline is zero."""
    try:
        value = summary[target.contestant][target.metric]["median"]
        if target.against or target.against_metric:
            baseline = summary[target.against or target.contestant]
            value /= baseline[target.against_metric or target.metric]["median"]
    except (KeyError, ZeroDivisionError):
        return None
    return float(f"{value:.3g}")


def hardware(rig: Rig) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{psutil.virtual_memory().total / (1 << 30):.0f} GiB, Linux {platform.release()}, "
        f"cgroup v{1 if isinstance(rig.cgroup, Version1) else 2}, Python {platform.python_version()}"
    )


def assemble(
    benchmark: Benchmark, rig: Rig, samples: Mapping[str, Sequence[Figures]], command: str
) -> Result:
    summary = summarize(samples)
    return {
        "version": FORMAT_VERSION,
        "dirprio_version": dirprio.__version__,
        "name": benchmark.name,
        "title": benchmark.title,
        "setup": benchmark.setup,
        "command": command,
        "settings": dataclasses.asdict(rig.settings),
        "hardware": hardware(rig),
        "notes": rig.notes,
        "metrics": dict(benchmark.metrics),
        "samples": samples,
        "summary": summary,
        "targets": [judge(target, summary) for target in benchmark.targets],
    }


def load(path: Path) -> Result:
    try:
        result = json.loads(path.read_text())
    except ValueError:
        result = None
    if not isinstance(result, dict) or result.get("version") != FORMAT_VERSION:
        raise DirprioError(f"{path} is not a benchmark result of version {FORMAT_VERSION}")
    return result
