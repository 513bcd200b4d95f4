"""Commands that take several paths, which may lie in several mounts."""

from collections.abc import Callable, Iterable

from dirprio.cli.output import complain
from dirprio.client.api import Client
from dirprio.client.locate import locate, real_path
from dirprio.errors import DirprioError

_PATHS_A_REQUEST_BYTES = 150_000  # JSON can spell a byte in six, and a request may hold 1 MiB


def client_for(path: str) -> Client:
    """The mount that `path` leads to, following symlinks inside mounts as well."""
    return Client(locate(path)[0].mountpoint)


def for_each(paths: Iterable[str], act: Callable[[str], object]) -> int:
    """As with cp and rm, one bad path is reported and stops no other. Returns the exit status."""
    status = 0
    for path in paths:
        try:
            act(path)
        except DirprioError as error:
            complain(str(error))
            status = 1
    return status


def in_batches(paths: Iterable[str]) -> tuple[list[tuple[Client, list[str]]], int]:
    """The paths that exist, in order, with as many in one request as will go; and the exit status so far."""
    batches: list[tuple[Client, list[str]]] = []
    batch_bytes = 0

    def place(path: str) -> None:
        nonlocal batch_bytes
        resolved = real_path(path)
        mountpoint = locate(resolved)[0].mountpoint
        if not batches or batches[-1][0].mountpoint != mountpoint or batch_bytes > _PATHS_A_REQUEST_BYTES:
            batches.append((Client(mountpoint), []))
            batch_bytes = 0
        batches[-1][1].append(resolved)
        batch_bytes += len(resolved.encode(errors="surrogateescape"))

    return batches, for_each(paths, place)
