"""Before the daemon leaves a mount that is in use: having the kernel write out what is dirty in mappings.

`sync` starts those writes, but does not wait for them on FUSE. Invalidating a file does both.
"""

import errno
import logging
import threading

from dirprio.drivers import protocol
from dirprio.drivers.driver import Driver

log = logging.getLogger(__name__)

_SETTLING_SECONDS = 1.0


def collect_mapped_pages(driver: Driver, patience_seconds: float = 30.0) -> bool:
    """False, with a line in the log, if a request waits too long and some pages may not have reached us."""
    channel = driver.channel
    if channel.has_ended:
        return True
    writing = threading.Thread(target=_invalidate_all, args=(driver,), name="mapped-pages", daemon=True)
    writing.start()
    while writing.is_alive():
        writing.join(0.1)
        if any(wait.seconds > patience_seconds for wait in channel.waits()) and writing.is_alive():
            log.error("the source does not answer: what programs have stored in shared mappings may be lost")
            return False
    channel.await_idle(_SETTLING_SECONDS)  # before Linux 6.16, writes that had begun are not waited for
    return True


def _invalidate_all(driver: Driver) -> None:
    for node_id in driver.mappable_files():
        try:
            driver.channel.replies.notify(
                protocol.NOTIFY_INVAL_INODE, protocol.INVAL_INODE_OUT.pack(node_id, 0, 0)
            )
        except OSError as error:
            if error.errno != errno.ENOENT:  # the kernel has hung up meanwhile
                return
