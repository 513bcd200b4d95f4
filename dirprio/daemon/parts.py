"""Choosing the parts of a mount's filesystem, and handing each the others that it needs."""

from typing import TYPE_CHECKING

from dirprio.cache.rules import PriorityTable
from dirprio.fs.activity import Activity
from dirprio.fs.ahead.ahead import Ahead
from dirprio.fs.ahead.fetching import Fetcher
from dirprio.fs.ahead.staging import Staging
from dirprio.fs.coherence.catching_up import CatchUp
from dirprio.fs.coherence.event_applier import EventApplier
from dirprio.fs.coherence.identity import FileIdentity
from dirprio.fs.coherence.opener import Opener
from dirprio.fs.coherence.revalidation import Coherence
from dirprio.fs.coherence.silly_renames import SillyRenames
from dirprio.fs.coherence.tier import TierCoherence, version_1_upgrade
from dirprio.fs.coherence.watcher import Watcher
from dirprio.fs.delayed.overlay import OverlayReader
from dirprio.fs.delayed.target import Below
from dirprio.fs.delayed.writes import DelayedWrites
from dirprio.fs.device_guard import DeviceGuard
from dirprio.fs.file_data import FileData, WriteThrough
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes.blocks import Blocks
from dirprio.fs.inodes.dentries import Dentries
from dirprio.fs.inodes.expiry import Expiry
from dirprio.fs.inodes.inherited import InheritedNodes
from dirprio.fs.inodes.listing import seed_cookies
from dirprio.fs.inodes.plain_names import PlainNames
from dirprio.fs.inodes.priorities import Priorities
from dirprio.fs.inodes.record import NodeRecord
from dirprio.fs.inodes.snapshot import Snapshot
from dirprio.fs.inodes.stale import StaleNodes
from dirprio.fs.inodes.store import NodeStore
from dirprio.fs.inodes.table import InodeTable
from dirprio.fs.lower_layers import LowerLayers
from dirprio.fs.namespace import Namespace
from dirprio.fs.opens.after_lock import AfterLock
from dirprio.fs.opens.handles import Opens
from dirprio.fs.opens.locks import Locks
from dirprio.fs.opens.open_state import OpenState
from dirprio.fs.plain import PlainFiles
from dirprio.fs.process_bypass import ProcessBypass
from dirprio.fs.reading import Reader
from dirprio.fs.reconnection import Reconnection
from dirprio.fs.succession import Succession
from dirprio.fs.tree import Tree
from dirprio.fs.writing import Writer
from dirprio.fs.xattrs import ExtendedAttributes
from dirprio.options import MountOptions
from dirprio.source.needs import Needs, needs_of, warn_of_limits
from dirprio.source.read_ahead import ReadAhead
from dirprio.source.source import Source
from dirprio.source.volumes import Volumes
from dirprio.storage.cache_disk import CacheDisk
from dirprio.storage.tier.names_file import NamesFile
from dirprio.storage.writeback.write_back import WriteBack, dirty_limit_bytes

if TYPE_CHECKING:
    from dirprio.storage.tier.disk_tier import DiskTier


def build_filesystem(
    options: MountOptions,
    size_bytes: int,
    disk: CacheDisk | None = None,
    root: int | None = None,
    record_fd: int | None = None,
    needs: Needs | None = None,
) -> Filesystem:
    """The last three are from an earlier daemon: its source, its node record and its needs."""
    source = Source(options.source, root)
    mounts = source.mounts()
    if needs is None:
        needs = needs_of(options, mounts)
        warn_of_limits(options, mounts, needs)
    needs.apply_to(source.root_volume)
    source.volumes.on_new.append(needs.apply_to)
    source.descriptors.may_hang_apart = lambda node: (
        node.volume if node.volume.remote and node.volume is not source.root_volume else None
    )

    # The inode table
    expiry = Expiry(options.revalidate_seconds)
    store = NodeStore(size_bytes, options.policy, expiry, source.descriptors)
    table, dentries = InodeTable(store), Dentries(store)
    blocks = Blocks(store, options.block_size_bytes, options.kernel_cache)
    record = NodeRecord(store, record_fd)
    record.note_volume(source.root_volume)
    source.volumes.on_new.append(record.note_volume)
    seed_cookies(record.cookie_seed)

    # Staying true to the source
    identity = FileIdentity(source, table, dentries, blocks, needs.track_opens)
    opener, watcher, silly_renames = Opener(source, dentries, identity), Watcher(expiry), SillyRenames()
    store.on_watch_end.append(watcher.unwatch)
    store.on_drop.append(silly_renames.note_dropped)
    coherence = Coherence(source, table, dentries, expiry, opener, identity, watcher)

    # Names and attributes
    tree = Tree(
        source,
        table,
        dentries,
        expiry,
        opener,
        identity,
        watcher,
        coherence,
        silly_renames,
        "nosymfollow" not in needs.flags,
    )
    xattrs = ExtendedAttributes(source, table, opener, coherence)
    synchronous = not {"sync", "dirsync"}.isdisjoint(options.mount_flags)
    namespace = Namespace(
        source,
        table,
        dentries,
        opener,
        coherence,
        tree,
        xattrs,
        silly_renames,
        needs.track_opens,
        synchronous,
    )
    priorities = Priorities(store, tree.root)
    process_bypass = ProcessBypass(store.rules)
    priorities.on_change.append(process_bypass.note_rules_changed)

    # Beneath the pools
    read_ahead = ReadAhead(options.read_ahead_bytes) if options.read_ahead_bytes else None
    tier = tier_coherence = snapshot = None
    if disk is not None:
        tier = _open_tier(disk, store.rules, source.volumes, options)
        tier_coherence = TierCoherence(tier, options.block_size_bytes)
        store.on_stale.append(tier_coherence.forget)
        store.on_own_change.append(tier_coherence.note_own_change)
        priorities.on_change.append(tier.note_rules_changed)
        origin = f"{source.root_volume.tier_prefix.decode()}{options.source}"
        snapshot = Snapshot(store, tree.root, NamesFile(disk.folder, origin))
    staging = Staging()
    fetcher = Fetcher(source, opener, coherence, staging, tier_coherence.holds if tier_coherence else None)
    ahead = Ahead(table, dentries, tree, expiry, fetcher, staging, options.prefetch)
    lower = LowerLayers(source, opener, options.block_size_bytes, read_ahead, tier, ahead)

    # Files' data
    reader = Reader(table, blocks, opener, coherence, lower)
    writer = Writer(source, table, dentries, blocks, opener, coherence, watcher)
    direct = WriteThrough(opener, reader, writer)
    data: FileData = direct
    write_back = None
    if options.write_back and not options.read_only:
        write_back = WriteBack(dirty_limit_bytes(size_bytes), disk.journal if disk else None)
        below = Below(source.root, table, blocks, source.descriptors, opener, coherence, writer)
        data = DelayedWrites(write_back, OverlayReader(reader, coherence, write_back), direct, below)

    activity, device_guard, plain = Activity(), DeviceGuard(source, options.mountpoint), None
    if not (options.write_back or disk or needs.track_opens or synchronous):
        plain = PlainFiles(
            source,
            table,
            dentries,
            PlainNames(store),
            blocks,
            opener,
            watcher,
            tree,
            xattrs,
            device_guard,
            activity,
        )

    # Opens and locks
    opens = locks = open_state = None
    if needs.track_opens:
        locks = Locks(opener, AfterLock(dentries, watcher, coherence, tree), data, record)
        opens = Opens(
            source.descriptors, table, opener, coherence, writer, data, locks, record, needs.guards_exec
        )
        open_state = OpenState(source.descriptors, table, opener, opens, locks)

    # Outliving the daemon, and the source's mount
    inherited, catch_up = InheritedNodes(store, record), CatchUp(table, dentries, opener, coherence, tree)
    succession = Succession(source, table, dentries, opener, record, inherited, catch_up, open_state)

    EventApplier(source, table, dentries, opener, coherence, watcher, tree).start()
    return Filesystem(
        source=source,
        needs=needs,
        table=table,
        dentries=dentries,
        blocks=blocks,
        rules=store.rules,
        priorities=priorities,
        expiry=expiry,
        opener=opener,
        watcher=watcher,
        coherence=coherence,
        tree=tree,
        namespace=namespace,
        xattrs=xattrs,
        reader=reader,
        writer=writer,
        data=data,
        plain=plain,
        opens=opens,
        locks=locks,
        device_guard=device_guard,
        activity=activity,
        stale=StaleNodes(store),
        succession=succession,
        ahead=ahead,
        process_bypass=process_bypass,
        reconnection=Reconnection(source, inherited, succession, catch_up),
        read_ahead=read_ahead,
        disk=disk,
        tier=tier,
        tier_coherence=tier_coherence,
        snapshot=snapshot,
        write_back=write_back,
    )


def _open_tier(disk: CacheDisk, rules: PriorityTable, volumes: Volumes, options: MountOptions) -> "DiskTier":
    from dirprio.storage.tier.disk_tier import DiskTier  # a mount without a tier does not load SQLite

    return DiskTier(
        disk.folder,
        options.source,
        options.disk_size_bytes,
        options.block_size_bytes,
        options.policy,
        rules.rule_for,
        version_1_upgrade(volumes),
    )
