"""One mount's life: put the parts together, serve, and end cleanly."""

import contextlib
import gc
import logging
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable

from dirprio.daemon.commands import Commands
from dirprio.daemon.parts import build_filesystem
from dirprio.daemon.rule_commands import RuleCommands
from dirprio.daemon.server import ControlServer
from dirprio.drivers import mounting
from dirprio.drivers.driver import Driver
from dirprio.drivers.kernel.driver import KernelDriver, KernelTooOldError
from dirprio.drivers.mapped_pages import collect_mapped_pages
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import MountEntry, dirprio_mount_at, mount_table
from dirprio.options import MountOptions
from dirprio.priority import memory
from dirprio.priority.page_locks import PageLocks
from dirprio.priority.saved_rules import SavedRules
from dirprio.source import syscalls
from dirprio.state import state_directory
from dirprio.storage.cache_disk import CacheDisk
from dirprio.storage.writeback import pending

log = logging.getLogger(__name__)

_END_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}


def run(options: MountOptions, on_ready: Callable[[], None]) -> int:
    """Mount, serve until the mount ends or a signal comes, and return the exit status."""
    _prepare_process()
    size_bytes = options.size_bytes or max(memory.default_size_bytes(), options.block_size_bytes)
    with contextlib.ExitStack() as parts:
        try:
            fs = _open_filesystem(options, size_bytes, parts)
        except OSError as error:
            raise DirprioError(f"cannot use {options.source}: {error.strerror}") from None
        try:
            locks = PageLocks(fs, options) if options.lock_pages_bytes else None
            if locks is not None:
                parts.callback(locks.close)
            collected = _serve(fs, options, size_bytes, locks, on_ready, parts)
        finally:
            drained = _close(fs)
    return 0 if collected and drained else 1


def _open_filesystem(options: MountOptions, size_bytes: int, parts: contextlib.ExitStack) -> Filesystem:
    disk = None
    if options.disk_cache is None:
        pending.refuse_if_pending(options.source)
    else:
        disk = parts.enter_context(contextlib.closing(CacheDisk(options.disk_cache, options)))
    return build_filesystem(options, size_bytes, disk)


def _close(fs: Filesystem) -> bool:
    """False if delayed writes could not reach the source."""
    try:
        fs.close()
    except DirprioError as error:
        log.error("%s", error)
        return False
    return True


def _serve(
    fs: Filesystem,
    options: MountOptions,
    size_bytes: int,
    locks: PageLocks | None,
    on_ready: Callable[[], None],
    parts: contextlib.ExitStack,
) -> bool:
    saved = SavedRules(state_directory(), options.source) if options.saved_rules else None
    rules = RuleCommands(fs, options.mountpoint, saved)
    for directory in options.priority:
        rules.protect(directory)
    rules.save()
    governor = memory.Governor(fs.blocks, size_bytes)
    driver = _mount(fs, options)
    parts.callback(driver.end_invalidations)
    entry = dirprio_mount_at(options.mountpoint)
    ending = threading.Lock()  # the kernel hangs up early in an unmount, which can then take long

    def end_mount(last_step: Callable[[], object]) -> None:
        with ending:
            with locks.lifted() if locks else contextlib.nullcontext():
                mounting.detach(options.mountpoint)
            try:
                last_step()
            finally:
                _wake_main_thread()

    commands = Commands(
        fs, options, rules, governor, locks, driver.name, driver.await_invalidations, end_mount
    )
    server = ControlServer(options.mountpoint, commands.handlers())
    try:
        server.start()
        threading.Thread(target=commands.restore_rules, name="restore", daemon=True).start()
        if locks is not None:
            locks.start()
        log.info("mounted %s on %s with the %s driver", options.source, options.mountpoint, driver.name)
        on_ready()
        signal.sigwait(_END_SIGNALS)
    finally:
        if locks is not None:
            locks.close()
        with ending:
            if entry is not None and _is_on_top(entry):
                _force_unmount(options.mountpoint)
        collected = collect_mapped_pages(driver)
        server.close()
        governor.stop()
        rules.save()
    log.info("unmounted %s", options.mountpoint)
    return collected


def _prepare_process() -> None:
    """Before any thread starts, since threads inherit most of this."""
    os.umask(0)  # each caller's own is applied instead
    for number in _END_SIGNALS:
        signal.signal(number, lambda *_: None)  # or libfuse would install its own
    signal.pthread_sigmask(signal.SIG_BLOCK, _END_SIGNALS)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    syscalls.keep_capabilities()
    memory.tune_allocator()
    sys.setswitchinterval(0.0002)  # how long a hit may wait while another thread computes
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)  # a full collection visits every inode and block


def _mount(fs: Filesystem, options: MountOptions) -> Driver:
    driver: Driver
    if options.driver != "fusepy":
        try:
            driver = KernelDriver(fs, options)
            driver.mount(_wake_main_thread)
            return driver
        except KernelTooOldError:
            if options.driver == "kernel":
                raise
    from dirprio.drivers.libfuse.driver import FusepyDriver

    driver = FusepyDriver(fs, options)
    driver.mount(_wake_main_thread)
    return driver


def _wake_main_thread() -> None:
    os.kill(os.getpid(), signal.SIGTERM)


def _is_on_top(entry: MountEntry) -> bool:
    """Whether unmounting the path would end our mount, and not another that has taken its place."""
    there = [each for each in mount_table() if each.mountpoint == entry.mountpoint]
    return there[-1:] == [entry]


def _force_unmount(mountpoint: str) -> None:
    try:
        mounting.detach(mountpoint)
    except DirprioError as error:
        log.warning("%s; detaching it from the programs that still use it", error)
        with contextlib.suppress(DirprioError):
            mounting.detach(mountpoint, lazily=True)
