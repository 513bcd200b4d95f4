"""Writing out delayed writes for a command that must answer even if the source hangs."""

import contextlib
import os
import threading
import time
from concurrent.futures import Future

from dirprio.daemon.server import Progress
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.sizes import format_size

_PROBE_SECONDS = 2.0
_SUSPICIOUS_SECONDS = 1.0  # without progress; then the source is probed
_PATIENCE_SECONDS = 15.0  # without progress, although the source answers the probe


class SourceHangsError(DirprioError):
    pass


def source_answers(fs: Filesystem) -> bool:
    """Whether the source gives its free space, or an error, in good time. No filesystem caches that."""

    def ask() -> None:
        with contextlib.suppress(OSError):
            os.fstatvfs(fs.source.root.fd)

    probe = threading.Thread(target=ask, name="probe", daemon=True)
    probe.start()
    probe.join(_PROBE_SECONDS)
    return not probe.is_alive()


def drain(fs: Filesystem, progress: Progress) -> None:
    """Raises SourceHangsError if the writing out stands still. It then goes on in the background."""
    if (write_back := fs.write_back) is None:
        return
    done: Future[int] = Future()

    def flush() -> None:
        try:
            done.set_result(write_back.flush(lambda _: None))
        except Exception as error:
            done.set_exception(error)

    threading.Thread(target=flush, name="drain", daemon=True).start()
    last_bytes, moved_at = None, time.monotonic()
    while not _is_done(done):
        dirty_bytes = write_back.status()["dirty_bytes"]
        if dirty_bytes != last_bytes:
            last_bytes, moved_at = dirty_bytes, time.monotonic()
            progress({"dirty_bytes": dirty_bytes})
        still_seconds = time.monotonic() - moved_at
        if still_seconds > _PATIENCE_SECONDS or (
            still_seconds > _SUSPICIOUS_SECONDS and not source_answers(fs)
        ):
            raise SourceHangsError(
                f"the source does not answer, and {format_size(dirty_bytes)} of delayed writes wait for it"
            )
    done.result()


def _is_done(future: Future[int]) -> bool:
    with contextlib.suppress(TimeoutError):
        future.exception(0.05)
    return future.done()
