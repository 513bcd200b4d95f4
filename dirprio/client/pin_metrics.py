"""The figures of pins in Prometheus's text format."""

from collections.abc import Callable, Sequence
from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, generate_latest

from dirprio.client.metrics import label
from dirprio.client.pins import pins as current_pins
from dirprio.control.pins import Limit, Pin

_FIGURES: dict[str, tuple[str, Callable[[Pin], int]]] = {
    "files": ("Files under a pin.", lambda pin: pin["files"]),
    "size_bytes": ("The memory that all of them would take.", lambda pin: pin["size_bytes"]),
    "locked_files": ("Files that are locked whole.", lambda pin: pin["locked_files"]),
    "locked_bytes": ("The memory that is locked.", lambda pin: pin["locked_bytes"]),
    "unreadable": ("Files and directories that could not be read.", lambda pin: pin["unreadable"]),
    "unwatched_directories": ("Directories past inotify's limit.", lambda pin: pin["unwatched_directories"]),
}


def pin_metrics(pins: Sequence[Pin] | None = None) -> str:
    """The text for these pins; by default, for all of this user's."""
    pins = current_pins() if pins is None else pins
    registry = CollectorRegistry()
    for name, (help, figure) in _FIGURES.items():
        gauge = Gauge(f"dirprio_pin_{name}", help, ["pin"], registry=registry)
        for pin in pins:
            gauge.labels(label(pin["path"])).set(figure(pin))
    help = "1 if this limit keeps files from being locked."
    gauge = Gauge("dirprio_pin_limited", help, ["pin", "limit"], registry=registry)
    for pin in pins:
        for limit in get_args(Limit):
            gauge.labels(label(pin["path"]), limit).set(pin["limited_by"] == limit)
    return generate_latest(registry).decode()
