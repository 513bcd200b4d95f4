"""Results as Markdown, for the terminal and for the figures page."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

from .results import Result


def number(value: float | None) -> str:
    """Three significant digits, or the whole number if it has more."""
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{Decimal(f'{value:.3g}'):f}"


def render(result: Result) -> str:
    """The whole result, for the terminal."""
    parts = [setup(result), figures(result), _verdicts(result), f"{method(result)} {result['hardware']}."]
    return "\n\n".join(filter(None, parts))


def setup(result: Result) -> str:
    notes = "".join(f" {name}: {note}." for name, note in result["notes"].items())
    return f"{result['setup']}{notes}"


def method(result: Result) -> str:
    runs = result["settings"]["runs"]
    return f"`{result['command']}`, {runs} run{'s' * (runs > 1)}."


def figures(result: Result) -> str:
    def cell(spread: Mapping[str, float] | None) -> str:
        if spread is None:
            return ""
        median, least, most = (number(spread[key]) for key in ("median", "min", "max"))
        return median if least == most else f"{median} ({least} to {most})"

    metrics = result["metrics"]
    rows = [
        [contestant, *(cell(spreads.get(metric)) for metric in metrics)]
        for contestant, spreads in result["summary"].items()
    ]
    return _table(["", *metrics.values()], rows)


def verdict_rows(result: Result) -> list[list[str]]:
    return [
        [
            target["label"],
            _limit(target),
            number(target["value"]),
            {True: "met", False: "**missed**", None: ""}[target["met"]],
            number(target["fusepy_value"]),
        ]
        for target in result["targets"]
        if target["value"] is not None or target["fusepy_value"] is not None
    ]


def _verdicts(result: Result) -> str:
    rows = verdict_rows(result)
    columns = 5 if any(row[4] for row in rows) else 4
    heading = ["", "target", "measured", "", "with fusepy"]
    return _table(heading[:columns], [row[:columns] for row in rows]) if rows else ""


def _limit(target: Mapping[str, Any]) -> str:
    least, most = target["at_least"], target["at_most"]
    if least is None:
        return "" if most is None else f"at most {most:g}"
    return f"at least {least:g}" if most is None else f"{least:g} to {most:g}"


def _table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = [heading, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
