"""A result as bars: one panel for each metric, with whiskers from the least run to the most."""

import math
import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .results import Result
from .tables import number

COLOURS = {"dirprio": "#1f6fb2", "fusepy": "#8fbce0"}
PEER_COLOUR = "#a0a0a0"
PANELS_ACROSS = 3


def plot(result: Result, path: Path) -> None:
    summary = result["summary"]
    metrics = [metric for metric in result["metrics"] if any(metric in row for row in summary.values())]
    across = 2 if len(metrics) == 4 else min(len(metrics), PANELS_ACROSS)
    down = math.ceil(len(metrics) / across)
    size_inches = (2.6 + 2.2 * across, 0.35 + down * (0.55 + 0.24 * len(summary)))
    figure = Figure(figsize=size_inches, layout="constrained")
    figure.suptitle(result["title"], fontsize=10, fontweight="bold")
    panels = figure.subplots(down, across, sharey=True, squeeze=False).ravel()
    for panel, metric in zip(panels, metrics, strict=False):
        panel.set_title(textwrap.fill(result["metrics"][metric], 34), fontsize=9, loc="left")
        _draw(panel, {contestant: row.get(metric) for contestant, row in summary.items()})
    for panel in panels[len(metrics) :]:
        panel.remove()
    figure.savefig(path, dpi=100)


def _draw(panel: Any, spreads: dict[str, dict[str, float] | None]) -> None:
    for place, (contestant, spread) in enumerate(spreads.items()):
        if spread is not None:
            median, least, most = spread["median"], spread["min"], spread["max"]
            colour = COLOURS.get(contestant.partition("-")[0], PEER_COLOUR)
            whiskers = {"xerr": [[median - least], [most - median]], "error_kw": {"elinewidth": 0.8}}
            panel.barh(place, median, height=0.7, color=colour, **whiskers)
            beside = {"xytext": (3, 0), "textcoords": "offset points", "va": "center", "fontsize": 8}
            panel.annotate(number(median), (most, place), **beside)
    panel.set_xlim(0, 1.25 * max(spread["max"] for spread in spreads.values() if spread) or 1)
    panel.set_ylim(len(spreads) - 0.5, -0.5)
    panel.set_yticks(range(len(spreads)), list(spreads), fontsize=9)
    panel.set_xticks([])
    panel.tick_params(length=0)
    panel.spines[["top", "right", "bottom"]].set_visible(False)
