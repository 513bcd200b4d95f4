"""What kind of source a mount has, in words."""

from collections import Counter
from collections.abc import Iterator

from dirprio.control.results import Status


def kind_lines(status: Status) -> Iterator[tuple[str, str]]:
    """Nothing for a daemon of a release that did not tell."""
    if not (filesystems := status.get("filesystems")):
        return
    own, *beneath = (f"{each['type'] or 'unlisted'} ({each['kind']})" for each in filesystems)
    counts = ", ".join(f"{count} {kind}" for kind, count in Counter(beneath).items())
    opens = "opens are followed" if status["track_opens"] else "opens are not followed"
    yield "Kind", f"{own}, with {counts} beneath it; {opens}" if beneath else f"{own}; {opens}"
