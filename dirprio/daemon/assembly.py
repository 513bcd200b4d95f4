"""One daemon's life: put the parts together, mount or take a mount over, serve, and end or hand over."""

import contextlib
import dataclasses
import logging
import os
import resource
import signal
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any

from dirprio.control import protocol
from dirprio.daemon import garbage
from dirprio.daemon.commands import Commands
from dirprio.daemon.ending import Ending, wake_main_thread
from dirprio.daemon.keeper.handover import Handover
from dirprio.daemon.keeper.link import KeeperLink
from dirprio.daemon.keeper.restart import RESTART_SIGNAL, Restart, become_successor, refuse_restart
from dirprio.daemon.keeper.rules import HandedOverRules
from dirprio.daemon.parts import build_filesystem
from dirprio.daemon.reclaim import ReclaimGuard
from dirprio.daemon.rule_commands import RuleCommands
from dirprio.daemon.serve import notify_systemd
from dirprio.daemon.server import ControlServer, Handler, Progress, new_listener
from dirprio.daemon.source_monitor import SourceMonitor
from dirprio.drivers.channel import WAKE_SIGNAL
from dirprio.drivers.driver import Driver
from dirprio.drivers.kernel.driver import Connection, KernelDriver, KernelTooOldError, Predecessor
from dirprio.errors import DirprioError
from dirprio.fs.filesystem import Filesystem
from dirprio.mounts import MountEntry, dirprio_mount_at
from dirprio.priority import memory
from dirprio.priority.auto_rules import AutoRules
from dirprio.priority.page_locks import PageLocks
from dirprio.priority.saved_rules import SavedRules
from dirprio.source import syscalls
from dirprio.source.descriptors import Descriptor
from dirprio.source.needs import Needs
from dirprio.state import state_directory
from dirprio.storage.cache_disk import CacheDisk
from dirprio.storage.writeback import pending

log = logging.getLogger(__name__)

_END_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP}


def run(handover: Handover, on_ready: Callable[[], None]) -> int:
    """Serve until the mount ends or a signal comes, and return the exit status."""
    reclaim = ReclaimGuard()
    _prepare_process()
    options = handover.options
    handover.size_bytes = (
        handover.size_bytes
        or options.size_bytes
        or max(memory.default_size_bytes(), options.block_size_bytes)
    )
    keeper = KeeperLink(handover)
    with contextlib.ExitStack() as parts:
        try:
            fs = _open_filesystem(handover, parts)
        except OSError as error:
            raise DirprioError(f"cannot use {options.source}: {error.strerror}") from None
        try:
            daemon = _Daemon(fs, handover, keeper, parts)
            collected = daemon.serve(reclaim, on_ready)
        finally:
            drained = _close(fs)
    if daemon.is_restarting:
        become_successor(handover)
    status = 0 if collected and drained else 1
    keeper.dismiss(status)
    return status


class _Daemon:
    def __init__(
        self, fs: Filesystem, handover: Handover, keeper: KeeperLink, parts: contextlib.ExitStack
    ) -> None:
        """All that must come before the mount, which may cover the files that it needs."""
        self.is_restarting = False
        self._fs = fs
        self._handover = handover
        self._options = options = handover.options
        self._keeper = keeper
        self._parts = parts
        self._locks = self._start_page_locks()
        self._pages_unlocked = self._locks.lifted if self._locks else contextlib.nullcontext
        self._rules = RuleCommands(
            fs,
            options.mountpoint,
            SavedRules(state_directory(), options.source)
            if options.saved_rules
            else HandedOverRules(handover, keeper),
        )
        if not handover.is_inherited:
            if fs.snapshot is not None:
                fs.snapshot.restore()
            for directory in options.priority:
                self._rules.protect(directory)
            if options.saved_rules or options.disk_cache:
                handover.state_directory = os.path.realpath(state_directory())
        self._rules.save()
        if options.auto_rules:
            AutoRules(fs, options.policy).start()
        self._governor = memory.Governor(fs.blocks, handover.size_bytes)

    def serve(self, reclaim: ReclaimGuard, on_ready: Callable[[], None]) -> bool:
        """False if what programs stored in mappings may have been lost at the end."""
        driver, entry, listener = self._take_over() if self._handover.is_inherited else self._mount()
        self._parts.callback(driver.end_invalidations)
        ending = Ending(self._fs, driver, entry, self._pages_unlocked, self._exit_now)
        restart = None
        take_other_tree: Callable[[Descriptor], None] = refuse_restart
        if isinstance(driver, KernelDriver):
            restart = Restart(self._fs, driver, self._handover, ending.lock, self._pages_unlocked)
            take_other_tree = restart.onto_other_tree
        monitor = SourceMonitor(self._fs, self._options, self._note_new_root, take_other_tree)
        commands = Commands(
            self._fs, self._options, self._rules, self._governor, self._locks, driver.name,
            driver.await_invalidations, lambda: self._health(driver, monitor),
        )  # fmt: skip
        handlers = commands.handlers()
        handlers["resize"] = self._remembering_size(handlers["resize"])
        handlers["unmount"] = ending.unmount
        handlers["restart"] = refuse_restart
        if restart is not None:
            handlers["restart"] = restart.command
        server = ControlServer(handlers)
        try:
            reclaim.protect(entry.device)
            if isinstance(driver, KernelDriver) and self._options.auto_restart is not False:
                self._keeper.start(driver.answers_flush)
            monitor.start()
            server.start(listener)
            threading.Thread(target=commands.restore_rules, name="restore", daemon=True).start()
            if self._locks is not None:
                self._locks.start()
            self._announce(driver)
            on_ready()
            if self._handover.starter == "foreground" and not self._handover.is_inherited:
                notify_systemd("READY=1")
                if self._handover.keeper_pid is not None:  # the service lasts as long as it does
                    notify_systemd(f"MAINPID={self._handover.keeper_pid}")
            self.is_restarting = self._await_end(ending, restart)
        finally:
            if self._locks is not None:
                self._locks.close()
            collected = self.is_restarting or ending.leave_mount()
            if not self.is_restarting:
                self._keeper.dismiss(1)  # until all is written
            server.close(for_successor=self.is_restarting)
            self._governor.stop()
            self._rules.save()
        if not self.is_restarting:
            log.info("unmounted %s", self._options.mountpoint)
        return collected

    def _start_page_locks(self) -> PageLocks | None:
        if not self._options.lock_pages_bytes:
            return None
        try:
            locks = PageLocks(self._fs, self._options)
        except (DirprioError, OSError) as error:
            if not self._handover.is_inherited:
                raise
            log.warning("the mount goes on without --lock-pages: %s", error)
            return None
        self._parts.callback(locks.close)
        return locks

    def _mount(self) -> tuple[Driver, MountEntry, socket.socket]:
        handover, options = self._handover, self._options
        if options.driver != "fusepy":
            driver = KernelDriver(self._fs, options)
            try:
                connection = driver.attach()
            except KernelTooOldError:
                if options.driver == "kernel" or options.auto_restart:
                    raise
            else:
                entry, listener = self._note_mounted()
                handover.connection, handover.features = connection
                driver.serve(connection, listener.fileno(), wake_main_thread)
                return driver, entry, listener
        from dirprio.drivers.libfuse.driver import FusepyDriver

        fallback = FusepyDriver(self._fs, options)
        fallback.mount(wake_main_thread)
        return fallback, *self._note_mounted()

    def _note_mounted(self) -> tuple[MountEntry, socket.socket]:
        handover = self._handover
        if handover.starter != "foreground" and os.getsid(0) != os.getpid():
            os.setsid()  # only now: under autofs, mounting takes the automounter's process group
        if (entry := dirprio_mount_at(self._options.mountpoint)) is None:
            raise DirprioError(f"{self._options.mountpoint} was unmounted while dirprio started")
        listener = new_listener(protocol.new_address(entry))
        handover.entry, handover.control = entry, listener.fileno()
        return entry, listener

    def _take_over(self) -> tuple[Driver, MountEntry, socket.socket]:
        handover = self._handover
        assert handover.entry is not None
        driver = KernelDriver(self._fs, self._options)
        last = Predecessor(handover.restarts, handover.died_ns, handover.open_state)
        driver.serve(
            Connection(handover.connection, handover.features), handover.control, wake_main_thread, last
        )
        handover.open_state = None
        return driver, handover.entry, socket.socket(fileno=handover.control)

    def _announce(self, driver: Driver) -> None:
        options, handover = self._options, self._handover
        if not handover.is_inherited:
            log.info("mounted %s on %s with the %s driver", options.source, options.mountpoint, driver.name)
        else:
            cause = "a restart" if handover.died_ns is None else "a crash"
            log.info("process %d serves %s after %s", os.getpid(), options.mountpoint, cause)

    def _await_end(self, ending: Ending, restart: Restart | None) -> bool:
        """True for a restart. A signal to end that comes while one is prepared is left to the successor."""
        while True:
            number = signal.sigwait({*_END_SIGNALS, RESTART_SIGNAL})
            with ending.lock:
                is_due = restart is not None and restart.is_due
                if restart is not None and number in _END_SIGNALS:
                    restart.is_too_late = True
            if is_due and number in _END_SIGNALS:
                wake_main_thread()
            if is_due or number in _END_SIGNALS:
                return is_due

    def _health(self, driver: Driver, monitor: SourceMonitor) -> dict[str, Any]:
        handover = self._handover
        return {
            "keeper_pid": handover.keeper_pid,
            "restarts": handover.restarts,
            "crashes": handover.crashes,
            "lost_files": self._fs.succession.lost_files,
            "source_problem": monitor.problem(),
            "waiting": [wait._asdict() for wait in driver.channel.waits()],
        }

    def _remembering_size(self, resize: Handler) -> Handler:
        def handler(arguments: dict[str, Any], progress: Progress) -> Any:
            result = resize(arguments, progress)
            self._handover.size_bytes = self._governor.size_bytes
            self._keeper.update()
            return result

        return handler

    def _note_new_root(self) -> None:
        self._handover.note_root(self._fs.source.root.fd)
        self._keeper.update()

    def _exit_now(self, status: int) -> None:
        log.warning("leaving without closing the files of a source that does not answer")
        self._keeper.dismiss(status)
        os._exit(status)


def _open_filesystem(handover: Handover, parts: contextlib.ExitStack) -> Filesystem:
    """An inherited mount may cover its source, which is then reached only through the descriptor."""
    options, disk = handover.options, None
    root = handover.find_root() if handover.is_inherited else None
    if options.disk_cache is not None:
        disk = parts.enter_context(contextlib.closing(CacheDisk(options.disk_cache, options, root)))
    elif root is None:
        pending.refuse_if_pending(options.source)
    if handover.needs is not None:
        needs = dataclasses.replace(Needs(**handover.needs), flags=frozenset(handover.needs["flags"]))
        return build_filesystem(options, handover.size_bytes, disk, root, handover.node_record, needs)
    fs = build_filesystem(options, handover.size_bytes, disk)
    handover.note_root(fs.source.root.fd)
    handover.node_record = fs.succession.record.fd
    handover.needs = dataclasses.asdict(fs.needs) | {"flags": sorted(fs.needs.flags)}
    return fs


def _close(fs: Filesystem) -> bool:
    """False if delayed writes could not reach the source."""
    try:
        fs.close()
    except DirprioError as error:
        log.error("%s", error)
        return False
    return True


def _prepare_process() -> None:
    """Before any thread starts, since threads inherit most of this."""
    os.umask(0)  # each caller's own is applied instead
    for number in (*_END_SIGNALS, WAKE_SIGNAL):
        signal.signal(number, lambda *_: None)  # or libfuse would install its own
    signal.pthread_sigmask(signal.SIG_BLOCK, {*_END_SIGNALS, RESTART_SIGNAL})
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {WAKE_SIGNAL})
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    syscalls.keep_capabilities()
    memory.tune_allocator()
    sys.setswitchinterval(0.0002)  # how long a hit may wait while another thread computes
    garbage.collect_in_background()
