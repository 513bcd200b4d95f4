"""A mount's counters in Prometheus's text format. There are no timestamps: the node exporter bars them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dirprio.control.results import Rule, Status
from dirprio.text import printable

# For each part of the status: {key: (metric name, help)}. A name that ends in _total is a counter's.
Table = Mapping[str, tuple[str, str]]
_MOUNT: Table = {
    "size_bytes": ("size_bytes", "The memory budget."),
    "effective_size_bytes": ("effective_size_bytes", "The budget, less what memory pressure has taken."),
    "dirty_bytes": ("dirty_bytes", "Written data that has not reached the source."),
    "rss_bytes": ("resident_memory_bytes", "The daemon's resident memory."),
    "inodes": ("inodes", "Inodes that the daemon holds."),
    "rule_count": ("rules", "Rules in the priority table."),
    "uptime_seconds": ("uptime_seconds", "Time since this daemon began."),
}
_HEALTH: Table = {
    "restarts": ("restarts_total", "Times that the daemon was replaced."),
    "crashes": ("crashes_total", "Those of them that followed its death."),
    "waiting": ("overdue_requests", "Requests that have waited for the source for seconds."),
    "source_problem": ("source_gone", "1 while the source is dead, or another tree is in its place."),
}
_POOL: Table = {
    "bytes": ("pool_resident_bytes", "Data held in a pool."),
    "hits": ("pool_hits_total", "Blocks read from a pool. Hits in the kernel's own cache are not counted."),
    "misses": ("pool_misses_total", "Blocks that a pool lacked."),
    "evictions": ("pool_evictions_total", "Blocks dropped from a pool to make room."),
    "hit_bytes": ("pool_saved_bytes_total", "Bytes that a pool served instead of the source."),
}
_RULE: Table = {
    "auto": ("rule_automatic", "1 for a rule that --auto-rules made."),
    "keep": ("rule_keep", "1 for a rule that admits nothing once its share is full."),
    "level": ("rule_level", "A rule's level."),
    "resident_bytes": ("rule_resident_bytes", "Data held under a rule."),
    "hits": ("rule_hits_total", "Hits under a rule. Those in the kernel's own cache are not counted."),
    "misses": ("rule_misses_total", "Misses under a rule."),
    "evictions": ("rule_evictions_total", "Blocks under a rule that were dropped to make room."),
    "saved_bytes": ("rule_saved_bytes_total", "Bytes under a rule that were served instead of the source."),
}
_SECTIONS: Mapping[str, Table] = {
    "source": {
        "reads": ("source_reads_total", "Data reads from the source."),
        "read_bytes": ("source_read_bytes_total", "Bytes read from the source."),
        "writes": ("source_writes_total", "Writes to the source."),
        "write_bytes": ("source_write_bytes_total", "Bytes written to the source."),
        "metadata_reads": ("source_metadata_reads_total", "Lookups, listings and the like in the source."),
        "seconds": ("source_seconds_total", "Time spent waiting for the source."),
    },
    "reads": {
        "served_bytes": ("served_bytes_total", "Bytes that programs read through the daemon."),
        "fetched_bytes": ("fetched_bytes_total", "Bytes that were fetched from the source for them."),
        "waited_seconds": ("waited_seconds_total", "Time that they waited for those."),
    },
    "saved": {
        "bytes": ("saved_bytes", "Bytes served less bytes fetched, since the mount began."),
        "seconds": ("saved_seconds", "An estimate of the time that those would have taken."),
    },
    "fit": {
        "fits": ("protected_fits", "1 while the protected trees fit in the cache."),
        "protected_bytes": ("protected_tree_bytes", "What the protected trees would take, as last measured."),
    },
    "watch": {"directories": ("watched_directories", "Source directories that are watched for changes.")},
    "locked": {
        "files": ("locked_files", "Files that are locked in the kernel's cache."),
        "bytes": ("locked_bytes", "The memory that their pages take."),
    },
    "read_ahead": {
        "staged_bytes": ("read_ahead_staged_bytes_total", "Bytes fetched ahead of readers."),
        "used_bytes": ("read_ahead_used_bytes_total", "Bytes fetched ahead that were then read."),
    },
    "prefetch": {
        "staged_bytes": ("prefetch_staged_bytes_total", "Bytes of files fetched before anyone asked."),
        "used_bytes": ("prefetch_used_bytes_total", "Prefetched bytes that were then read."),
        "wasted_bytes": ("prefetch_wasted_bytes_total", "Prefetched bytes that were dropped unread."),
        "depth": ("prefetch_depth", "The most requests that are sent ahead at once."),
        "listings": ("ahead_listings_total", "Directories listed ahead of need."),
        "checked_names": ("ahead_checked_names_total", "Names revalidated ahead of need."),
    },
    "disk": {
        "size_bytes": ("disk_size_bytes", "The disk tier's budget."),
        "bytes": ("disk_resident_bytes", "Data held in the disk tier."),
        "hits": ("disk_hits_total", "Blocks read from the disk tier."),
        "misses": ("disk_misses_total", "Blocks that the disk tier lacked."),
        "faults": ("disk_faults_total", "Damaged blocks and failed operations in the disk tier."),
    },
    "write_out": {
        "journal_bytes": ("journal_bytes", "The size of the write-back journal."),
        "errors": ("write_out_errors_total", "Failed attempts to write delayed data to the source."),
    },
}


class _Snapshot(Collector):
    def __init__(self, status: Mapping[str, Any], rules: Sequence[Rule]) -> None:
        self._status = status
        self._rules = rules

    def collect(self) -> Iterator[Metric]:
        status = self._status
        about = {name: status[name] for name in ("source_path", "driver", "policy", "version")}
        yield from self._families({"one": ("mount_info", "What is mounted.")}, [(about, {"one": 1})])
        yield from self._families(_MOUNT, [({}, status)])
        if "restarts" in status:  # a daemon of 0.1.0 has none
            waiting = sum(wait["requests"] for wait in status["waiting"])
            health = {**status, "waiting": waiting, "source_problem": int(bool(status["source_problem"]))}
            yield from self._families(_HEALTH, [({}, health)])
        yield from self._families(_POOL, [({"pool": name}, pool) for name, pool in status["pools"].items()])
        yield from self._families(_RULE, [(_rule_labels(rule), rule) for rule in self._rules])
        for section, table in _SECTIONS.items():
            yield from self._families(table, [({}, status[section])] if status.get(section) else [])

    def _families(
        self, table: Table, rows: Sequence[tuple[dict[str, str], Mapping[str, Any]]]
    ) -> Iterator[Metric]:
        for key, (name, help) in table.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"dirprio_{name}", help)
            for own_labels, figures in rows:
                labels = {"mountpoint": self._status["mountpoint"], **own_labels}
                if (value := figures.get(key)) is not None:
                    family.add_sample(f"dirprio_{name}", {k: label(v) for k, v in labels.items()}, value)
            if family.samples:
                yield family


def _rule_labels(rule: Rule) -> dict[str, str]:
    """A rule that names processes may share its directory with another, and must not share its series."""
    labels = {"rule": rule["path"]}
    return labels | {"processes": ",".join(rule["processes"])} if rule.get("processes") else labels


def label(text: str) -> str:
    """Valid UTF-8, and different for different paths: a repeated series would spoil the whole file."""
    return printable(text.replace("\\", "\\\\"))


def prometheus_text(status: Status, rules: Sequence[Rule]) -> str:
    registry = CollectorRegistry()
    registry.register(_Snapshot(status, rules))
    return generate_latest(registry).decode()
