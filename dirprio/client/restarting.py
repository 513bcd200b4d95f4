"""Asking a daemon to hand its mount to one of the installation that we run from."""

from collections.abc import Callable

from dirprio.client import connection
from dirprio.client.installation import Installation
from dirprio.control.results import DrainProgress, Status
from dirprio.errors import DirprioError
from dirprio.mounts import MountEntry


def restart(entry: MountEntry, on_progress: Callable[[DrainProgress], object] | None) -> Status:
    """Return the new daemon's status."""
    before: Status = connection.ask(entry, "status", {}, None)
    if "restarts" not in before:
        raise DirprioError(
            f"the daemon of {entry.mountpoint} is too old to hand over: unmount, and mount again"
        )
    with connection.connect(entry) as socket:
        promised = connection.exchange(
            socket, "restart", {"installation": Installation.running()}, on_progress
        )
    status = before
    while status["restarts"] < promised["restarts"]:
        status = connection.ask(entry, "status", {}, None)
    if status["crashes"] > before["crashes"]:
        raise DirprioError(
            f"the new daemon of {entry.mountpoint} died, and the keeper has started version "
            f"{status['version']} in its place: see the log"
        )
    return status
