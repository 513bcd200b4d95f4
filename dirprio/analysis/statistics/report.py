"""A profile as one HTML page with nothing to fetch. Names from the trace go in tables, never in plots."""

import base64
import html
import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dirprio.analysis.statistics.summary import TRAFFIC_HEADER, facts, format_nanoseconds, traffic_rows
from dirprio.sizes import format_size
from dirprio.text import printable

_COLOUR = "#2563a8"
_TABLE_ROWS = 25
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 .5rem }
table { border-collapse: collapse; width: 100% }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #dfe3ea; text-align: left }
.traffic :is(th, td) + * { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
.traffic td:first-child { overflow-wrap: anywhere; min-width: 9rem; width: 50%;
  background: linear-gradient(90deg, #dbe8f7 var(--share), transparent 0) }
.scroll { overflow-x: auto }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 0 2rem }
.plots img { width: 100% } .plots p { margin: 0; color: #525c6b }
.note { background: #fff4d6; padding: .5rem .8rem }
"""


def page(name: str, profile: dict[str, Any]) -> str:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(name)}: dirprio analyze</title><style>{_STYLE}</style>",
        f"<h1>Trace {_text(name)}</h1>",
        *(f'<p class="note">Note: {_text(note)}.</p>' for note in profile["notes"]),
        "<table>",
        *(f"<tr><th>{label}</th><td>{_text(value)}</td></tr>" for label, value in facts(profile)),
        '</table><div class="plots">',
        *_plots(profile),
        "</div>",
        _traffic("directory", profile["directories"], "path"),
        _traffic("process", profile["processes"], "name"),
        "</html>",
    ]
    return "\n".join(parts) + "\n"


def _text(text: str) -> str:
    return html.escape(printable(text))


def _traffic(kind: str, groups: list[dict[str, Any]], label: str) -> str:
    if not groups:
        return ""
    moved = [group["read_bytes"] + group["write_bytes"] for group in groups]
    shares = [size / (sum(moved) or 1) for size in (*moved[:_TABLE_ROWS], sum(moved[_TABLE_ROWS:]))]
    head = "".join(f"<th>{title}</th>" for title in (kind, *TRAFFIC_HEADER))
    body = "".join(
        f'<tr style="--share: {share:.1%}">{"".join(f"<td>{_text(cell)}</td>" for cell in row)}</tr>\n'
        for row, share in zip(traffic_rows(groups, label, _TABLE_ROWS), shares, strict=False)
    )
    table = f'<table class="traffic"><tr>{head}</tr>{body}</table>'
    return f'<h2>Traffic by {kind}</h2><div class="scroll">{table}</div>'


def _plots(profile: dict[str, Any]) -> Iterator[str]:
    if curve := profile["miss_ratio_curve"]:
        axes = _axes("cache size", "miss ratio")
        sizes = [point["size_bytes"] for point in curve]
        ratios = [point["miss_ratio"] for point in curve]
        sizes, ratios = [sizes[0] / 2, *sizes, sizes[-1] * 2], [1, *ratios, ratios[-1]]
        axes.step(sizes, ratios, where="post", color=_COLOUR)
        axes.set_ylim(0, 1.03)
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        _doubling_axis(axes, sizes, format_size)
        yield _section("LRU miss ratio", "The share of block reads that miss, with no rules.", axes)
    if (windows := profile["working_set"]["windows"])[1:]:
        axes = _axes("window, in requests", "mean working set")
        lengths, sizes = ([window[key] for window in windows] for key in ("requests", "mean_bytes"))
        axes.plot(lengths, sizes, color=_COLOUR, marker="o", markersize=3)
        axes.set_ylim(0)
        axes.yaxis.set_major_locator(ticker.MultipleLocator(1 << max(0, sizes[-1].bit_length() - 3)))
        axes.yaxis.set_major_formatter(lambda value, _: format_size(value))
        _doubling_axis(axes, lengths, lambda value: f"{value:,.0f}")
        yield _section("Working set", "The distinct data that a stretch of requests uses.", axes)
    for key, title, counted, show, caption in (
        (
            "run_bytes",
            "Sequential run length",
            "runs",
            format_size,
            "Bytes moved in order within a file or device.",
        ),
        ("seek_bytes", "Seek distance", "seeks", format_size, "Jumps, either way, within a file or device."),
        ("service_nanoseconds", "Service time", "requests", format_nanoseconds, "What the source took."),
    ):
        if profile[key]:
            axes = _axes(title.lower(), counted)
            starts = [float(bar["from"]) for bar in profile[key]["histogram"]]
            counts = [bar["count"] for bar in profile[key]["histogram"]]
            axes.bar(starts, counts, width=starts, align="edge", color=_COLOUR, edgecolor="white")
            axes.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
            axes.yaxis.set_major_formatter("{x:,.0f}")
            _doubling_axis(axes, [starts[0] / 2, starts[-1] * 4], show)
            if show is format_nanoseconds:
                axes.xaxis.set_major_locator(ticker.LogLocator(10))
            yield _section(title, caption, axes)


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(5.6, 3.1), layout="constrained").add_subplot(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e4e8ee")
    axes.set_axisbelow(True)
    return axes


def _doubling_axis(axes: Axes, values: Sequence[float], show: Callable[[float], str]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xlim(float(values[0]), float(values[-1]))
    axes.xaxis.set_major_locator(ticker.LogLocator(2, numticks=7))
    axes.xaxis.set_major_formatter(lambda value, _: show(value))


def _section(title: str, caption: str, axes: Axes) -> str:
    picture, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    with rc_context({"svg.hashsalt": "dirprio"}):  # the same trace gives the same page
        figure.savefig(picture, format="svg", metadata={"Date": None})
    address = "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
    return f'<section><h2>{title}</h2><p>{caption}</p><img alt="Plot: {title}" src="{address}"></section>'
