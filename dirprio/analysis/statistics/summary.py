"""A profile as labelled text, for the terminal and the HTML report alike."""

from collections.abc import Callable
from typing import Any

from dirprio.sizes import format_size

TRAFFIC_HEADER = ("reads", "read", "writes", "written", "first used")


def format_seconds(seconds: float) -> str:
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if abs(seconds) * scale >= 0.9995:
            return (
                f"{seconds * scale:,.0f} {unit}"
                if seconds * scale >= 100
                else f"{seconds * scale:.3g} {unit}"
            )
    return f"{seconds * 1e9:.0f} ns" if seconds else "0 s"


def format_nanoseconds(nanoseconds: float) -> str:
    return format_seconds(nanoseconds / 1e9)


def facts(profile: dict[str, Any]) -> list[tuple[str, str]]:
    """(label, value) for everything that the trace can tell."""
    operations, working_set = profile["operations"], profile["working_set"]
    others = ", ".join(f"{count:,} {op}" for op, count in list(operations.items())[2:] if count)
    ratio, seconds = profile["read_write_ratio"], profile["duration_seconds"]
    found = [
        ("Format", profile["format"]),
        ("Duration", seconds is not None and format_seconds(seconds)),
        ("Reads", f"{operations['read']:,} ({format_size(profile['read_bytes'])})"),
        ("Writes", f"{operations['write']:,} ({format_size(profile['write_bytes'])})"),
        ("Other operations", others),
        ("Read/write ratio", "no writes" if ratio is None else f"{ratio:,.2f}"),
        ("Sequential requests", f"{profile['sequential_share']:.1%}"),
        ("Sequential runs", _spread(profile["run_bytes"], format_size)),
        ("Seek distances", _spread(profile["seek_bytes"], format_size)),
        ("Changes of file", profile["file_changes"] and f"{profile['file_changes']:,}"),
        ("Service times", _spread(profile["service_nanoseconds"], format_nanoseconds)),
        (
            "Re-references",
            f"{profile['rereference_share']:.1%} of {profile['block_references']:,} block references",
        ),
        (
            "Working set",
            f"{format_size(working_set['bytes'])} in {working_set['blocks']:,} blocks "
            f"of up to {format_size(profile['block_size_bytes'])}",
        ),
    ]
    return [(label, value) for label, value in found if value]


def traffic_rows(groups: list[dict[str, Any]], label: str, limit: int) -> list[list[str]]:
    """The busiest groups, and a row for the rest."""
    shown = groups[:limit]
    if rest := groups[limit:]:
        sums = {key: sum(group[key] for group in rest) for key in rest[0] if key != label}
        shown = [*shown, {label: f"({len(rest):,} more)", **sums}]
    return [
        [
            group[label] or "(unknown)",
            f"{group['reads']:,}",
            format_size(group["read_bytes"]),
            f"{group['writes']:,}",
            format_size(group["write_bytes"]),
            format_size(group["footprint_bytes"]),
        ]
        for group in shown
    ]


def _spread(histogram: dict[str, Any] | None, show: Callable[[float], str]) -> str:
    if not histogram:
        return ""
    figures = (f"{name} {show(histogram[name])}" for name in ("mean", "median", "p99"))
    return f"{histogram['count']:,}: {', '.join(figures)}"
