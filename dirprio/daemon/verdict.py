"""What a mount's figures mean for its user: what it has saved, and what to do if something is off."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from dirprio.client.cautions import size_caution
from dirprio.sizes import format_size
from dirprio.text import shell_quote

Status = Mapping[str, Any]

_MIB = 1 << 20
_CHURN_TURNOVERS, _CHURN_SAVED_SHARE = 3, 0.5


def source_seconds_a_byte(status: Status) -> float | None:
    """What programs have waited for each byte that had to be fetched; failing that, what `warm` did."""
    reads, source = status["reads"], status["source"]
    if reads["fetched_bytes"]:
        return float(reads["waited_seconds"] / reads["fetched_bytes"])
    if source["read_bytes"]:
        return float(source["seconds"] / (source["read_bytes"] + source["write_bytes"]))
    return None


def saved(status: Status, seconds_a_byte: float | None) -> dict[str, Any]:
    """What programs read, less what was fetched for them.

    Hits alone would flatter: a program that reads a new block in eight pieces has seven, and saves nothing.
    """
    saved_bytes = max(0, status["reads"]["served_bytes"] - status["reads"]["fetched_bytes"])
    return {"bytes": saved_bytes, "seconds": None if seconds_a_byte is None else saved_bytes * seconds_a_byte}


def advice(status: Status) -> str | None:
    return next(_advice(status), None)


def _advice(status: Status) -> Iterator[str]:
    """The most pressing comes first."""
    fit, size_bytes = status["fit"], status["size_bytes"]
    if caution := size_caution(size_bytes):
        yield caution
    if status["effective_size_bytes"] < size_bytes and not fit["fits"]:
        held = format_size(status["effective_size_bytes"])
        yield f"memory is short, so the cache is held to {held}: free some, or protect less"
    if not fit["fits"]:
        wanted_mib = math.ceil(max(fit["protected_bytes"], size_bytes) * 1.1 / _MIB)
        size = f"{wanted_mib}M" if fit["protected_bytes"] > size_bytes else "SIZE"
        yield (
            f"grow the cache with `dirprio resize {size} {shell_quote(status['mountpoint'])}`, or add "
            f"{shell_quote(fit['largest'])} again with --max SIZE, or with --keep if it is read in passes"
        )
    for rule in status["rules"]:
        if rule["inode"] is None and not rule["auto"]:
            yield f"{rule['path']} has a rule but is missing: `dirprio remove` drops the rule"
    if _is_churning(status):
        yield (
            "the cache turns over with few hits: if some directories are read again, "
            "`dirprio add` them, or mount with --auto-rules"
        )


def _is_churning(status: Status) -> bool:
    reads = status["reads"]
    return bool(
        not status["auto_rules"]
        and not status["rule_count"]
        and status["pools"]["normal"]["evictions"]
        and reads["fetched_bytes"] > _CHURN_TURNOVERS * status["effective_size_bytes"]
        and status["saved"]["bytes"] < _CHURN_SAVED_SHARE * reads["served_bytes"]
    )
