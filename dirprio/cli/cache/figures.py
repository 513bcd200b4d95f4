"""A mount's figures in words and table rows, for `status`, `list` and `top` alike."""

from collections.abc import Iterator

from dirprio.cli.cache.kinds import kind_lines
from dirprio.cli.mount import health
from dirprio.cli.output import counted, duration, percentage
from dirprio.control.results import Pool, Rule, Status
from dirprio.sizes import format_size

KERNEL_CACHE_NOTE = "Hits in the kernel's own cache never reach dirprio and are not counted."
POOL_HEADER = ("POOL", "RESIDENT", "HITS", "MISSES", "HIT RATIO", "EVICTIONS", "SAVED")
RULE_HEADER = ("LEVEL", "RESIDENT", "HIT RATIO", "EVICTIONS", "SAVED", "DIRECTORY")


def pool_rows(status: Status) -> list[tuple[str, ...]]:
    pools = status["pools"]
    return [
        (
            name,
            format_size(pool["bytes"]),
            f"{pool['hits']:,}",
            f"{pool['misses']:,}",
            _hit_ratio(pool),
            f"{pool['evictions']:,}",
            format_size(pool["hit_bytes"]),
        )
        for name, pool in (("protected", pools["protected"]), ("normal", pools["normal"]))
    ]


def rule_row(rule: Rule, path: str) -> tuple[str, ...]:
    traits = ", ".join(rule_traits(rule))
    return (
        "bypass" if rule["bypass"] else "auto" if rule.get("auto") else str(rule["level"]),
        format_size(rule["resident_bytes"]),
        _hit_ratio(rule),
        f"{rule['evictions']:,}",
        format_size(rule["saved_bytes"]),
        f"{path} ({traits})" if traits else path,
    )


def rule_traits(rule: Rule) -> Iterator[str]:
    if rule["inode"] is None:
        yield "missing"
    if not rule["recursive"]:
        yield "not recursive"
    if rule["max_bytes"] is not None:
        yield f"max {format_size(rule['max_bytes'])}"
    if rule["max_percent"] is not None:
        yield f"max {rule['max_percent']:g}%"
    if rule["warm"]:
        yield "warm"
    if rule.get("keep"):  # the daemon of an earlier release leaves out this key and the later ones
        yield "keep"
    if (seconds := rule.get("revalidate_seconds")) is not None:
        yield "revalidate never" if seconds == "never" else f"revalidate {seconds:g} s"
    for name in rule.get("processes", ()):
        yield f"process {name}"
    for pattern in rule["exclude"]:
        yield f"exclude {pattern}"
    if reason := rule.get("reason"):
        yield reason


def verdict(status: Status) -> Iterator[tuple[str, str]]:
    """The labelled lines that come first: what was gained, whether the rules fit, and what to do."""
    if "saved" not in status:  # the daemon of an earlier release
        return
    yield "Saved", _saved(status)
    yield "Protected", _fit(status)
    if status["advice"]:
        yield "Advice", status["advice"]


def _saved(status: Status) -> str:
    saved, served_bytes = status["saved"], status["reads"]["served_bytes"]
    was_reset = status["counted_seconds"] < status["uptime_seconds"]
    since = f" since the reset {duration(status['counted_seconds'])} ago" if was_reset else ""
    if not served_bytes:
        return f"nothing yet: no read has reached dirprio{since}"
    line = (
        f"{format_size(saved['bytes'])} of source I/O ({percentage(saved['bytes'], served_bytes)} of reads)"
    )
    if saved["seconds"]:
        line += f" and about {_waiting(saved['seconds'])} of waiting"
    return line + since


def _waiting(seconds: float) -> str:
    if seconds < 1:
        return f"{max(1, round(seconds * 1000))} ms"
    return f"{seconds:.1f} s" if seconds < 10 else duration(seconds)


def _fit(status: Status) -> str:
    fit, cache = status["fit"], format_size(status["effective_size_bytes"])
    trees, parts = format_size(fit["protected_bytes"]), []
    if not fit["fits"] and fit["protected_bytes"] > status["effective_size_bytes"]:
        parts.append(f"the trees do not fit: {trees} in a cache of {cache}")
    elif not fit["fits"]:
        parts.append(f"the trees do not fit: they are being pushed out of a cache of {cache}")
    elif fit["largest"] is not None:
        parts.append(f"the trees fit{'' if fit['measured'] else ' so far'}: {trees} in a cache of {cache}")
    if kept := [rule for rule in status["rules"] if rule["keep"] and not rule["auto"]]:
        parts.append(f"{format_size(sum(rule['resident_bytes'] for rule in kept))} kept")
    if automatic := [rule for rule in status["rules"] if rule["auto"]]:
        held = format_size(sum(rule["resident_bytes"] for rule in automatic))
        parts.append(f"{held} under {counted(len(automatic), 'automatic rule')}")
    return "; ".join(parts) or ("nothing yet; automatic rules are on" if status["auto_rules"] else "nothing")


def summary(status: Status) -> Iterator[tuple[str, str]]:
    """A labelled line for the memory, the source and each tier that is in use."""
    yield from (("WARNING", trouble) for trouble in health.troubles(status))
    yield from health.restart_lines(status)
    used_bytes = status["pools"]["protected"]["bytes"] + status["pools"]["normal"]["bytes"]
    memory = f"{format_size(used_bytes)} of {format_size(status['size_bytes'])} used"
    if status["effective_size_bytes"] < status["size_bytes"]:
        memory += f", held to {format_size(status['effective_size_bytes'])} while memory is short"
    yield "Cache", f"{memory}; {status['policy']}, {format_size(status['block_size_bytes'])} blocks"
    yield from kind_lines(status)
    source = status["source"]
    reads = f"{format_size(source['read_bytes'])} in {counted(source['reads'], 'read')}"
    writes = f"{format_size(source['write_bytes'])} in {counted(source['writes'], 'write')}"
    yield "Source I/O", f"{reads}, {writes}, {counted(source['metadata_reads'], 'metadata read')}"
    if locked := status["locked"]:
        space = f"{format_size(locked['bytes'])} of {format_size(locked['limit_bytes'])}"
        yield "Locked", f"{space}, {counted(locked['files'], 'file')}"
    if (ahead := status["read_ahead"]) and ahead["staged_bytes"]:
        used = percentage(ahead["used_bytes"], ahead["staged_bytes"])
        yield "Read-ahead", f"{format_size(ahead['staged_bytes'])} fetched, {used} of it used"
    if (prefetch := status.get("prefetch")) and prefetch["staged_bytes"]:
        staged, used, wasted = (format_size(prefetch[f"{key}_bytes"]) for key in ("staged", "used", "wasted"))
        yield "Prefetch", f"{staged} fetched, {used} used, {wasted} wasted; {prefetch['depth']} at a time"
    if disk := status["disk"]:
        space = f"{format_size(disk['bytes'])} of {format_size(disk['size_bytes'])} used"
        ratio = percentage(disk["hits"], disk["hits"] + disk["misses"])
        yield "Disk tier", f"{space}, hit ratio {ratio}, {counted(disk['faults'], 'fault')}"
    if out := status["write_out"]:
        waiting = f"{format_size(out['dirty_bytes'])} not yet in the source"
        line = f"{waiting}, {format_size(out['journal_bytes'])} of journal, {counted(out['errors'], 'error')}"
        yield "Write-back", line
        if out["failing_files"]:
            yield (
                "FAILING",
                f"{counted(out['failing_files'], 'file')} cannot be written out: {out['last_error']}",
            )


def recovery_warnings(status: Status) -> list[str]:
    """What the replay of a journal had to say when the mount began."""
    return list(status["disk"]["recovery_warnings"]) if status["disk"] else []


def _hit_ratio(figures: Pool | Rule) -> str:
    return percentage(figures["hits"], figures["hits"] + figures["misses"])
