"""Publishing a result on docs/benchmarks.md.

The page has three kinds of marked place, each closed by `<!-- end -->`: `<!-- targets -->` holds the table of
all verdicts, `<!-- hardware -->` the machines, and `<!-- results: NAME -->` one benchmark's figures.
"""

import re

from dirprio.errors import DirprioError

from . import tables
from .results import Result

END = "<!-- end -->"
HEADING = re.compile(r"^#+ (.*)$", re.MULTILINE)
TARGETS_HEADER = ("| Benchmark | Figure | Target | Measured | | With fusepy |", "|---|---|---|---|---|---|")


def publish(page: str, result: Result, figure: str) -> str:
    """The page with this result's section and its rows of the table of targets replaced."""
    page = _replace_marked(page, "hardware", _hardware_with(page, result))
    text = f"{tables.setup(result)} {tables.method(result)}"
    section = f"{text}\n\n{tables.figures(result)}\n\n![{result['title']}]({figure})"
    page = _replace_marked(page, f"results: {result['name']}", section)
    return _replace_marked(page, "targets", _targets_with(page, result))


def marked(page: str, marker: str) -> str:
    """The text in a marked place."""
    return _place(page, marker)["text"].strip()


def _hardware_with(page: str, result: Result) -> str:
    """The usual machine, and then a line for each other one with the benchmarks that ran on it."""
    usual, *lines = marked(page, "hardware").splitlines() or [f"{result['hardware']}."]
    others = {line.rpartition("` ran on ")[2]: set(re.findall("`(.*?)`", line)) for line in lines if line}
    for names in others.values():
        names.discard(result["name"])
    if (machine := f"{result['hardware']}.") != usual:
        others.setdefault(machine, set()).add(result["name"])
    lines = [f"`{'`, `'.join(sorted(names))}` ran on {other}" for other, names in others.items() if names]
    return "\n\n".join([usual, *lines])


def _targets_with(page: str, result: Result) -> str:
    """Rows follow the order of their sections. They are not padded, so a new one changes no other."""
    section_start = _place(page, f"results: {result['name']}").start()
    own = _anchor(HEADING.findall(page[:section_start])[-1])
    old_rows = marked(page, "targets").splitlines()[len(TARGETS_HEADER) :]
    rows = [row for row in old_rows if _link_of(row) != own]
    for cells in tables.verdict_rows(result):
        rows.append(f"| [{result['name']}](#{own}) | {' | '.join(cells)} |")
    anchors = [_anchor(heading) for heading in HEADING.findall(page)]
    if lost := {_link_of(row) for row in rows} - set(anchors):
        raise DirprioError(f"the table of targets links to #{min(lost)}, and the page has no such heading")
    return "\n".join([*TARGETS_HEADER, *sorted(rows, key=lambda row: anchors.index(_link_of(row)))])


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def _link_of(row: str) -> str:
    return row.partition("](#")[2].partition(")")[0]


def _place(page: str, marker: str) -> re.Match[str]:
    opening = f"<!-- {marker} -->"
    place = re.search(re.escape(opening) + rf"(?P<text>(?:(?!<!-- ).)*){END}", page, re.DOTALL)
    if not place:
        raise DirprioError(f"the page has no place for this result: add the lines {opening} and {END}")
    return place


def _replace_marked(page: str, marker: str, text: str) -> str:
    start, end = _place(page, marker).span("text")
    return f"{page[:start]}\n{text}\n{page[end:]}"
