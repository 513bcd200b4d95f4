"""libfuse's callbacks, with its own arguments: paths as bytes, and pointers to its buffers."""

import ctypes
import errno
import os
import stat
from collections.abc import Callable
from typing import Any

from dirprio.drivers.libfuse.acl import groups_of
from dirprio.drivers.libfuse.current import Current
from dirprio.drivers.libfuse.paths import HIDDEN_NAME, Paths
from dirprio.drivers.libfuse.views import Views, state_of
from dirprio.drivers.protocol import Op
from dirprio.errors import os_error
from dirprio.fs.coherence.opener import GONE
from dirprio.fs.filesystem import Filesystem
from dirprio.fs.inodes import attributes
from dirprio.fs.inodes.nodes import Node
from dirprio.fs.namespace import Caller
from dirprio.fs.opens.handles import OPENED_TO_RUN
from dirprio.fs.opens.open_file import OpenFile
from dirprio.fs.tree import as_directory
from dirprio.fs.writing import Changes
from dirprio.fs.xattrs import ACCESS_ACL, ACLS
from dirprio.options import MountOptions
from dirprio.source.descriptors import Descriptor
from dirprio.source.syscalls import UTIME_NOW

Pointer = Any  # a ctypes pointer; fusepy has no type information

_NO_ID = 0xFFFFFFFF
_RIGHTS = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK, os.O_RDWR: os.R_OK | os.W_OK}


class Operations:
    """Public methods are named as in `struct fuse_operations`. One that returns None has succeeded."""

    def __init__(
        self,
        filesystem: Filesystem,
        options: MountOptions,
        caller: Callable[[], Caller],
        current: Current,
    ) -> None:
        self._current = current
        self._fs = filesystem
        self._tree = filesystem.tree
        self._caller = caller
        self._direct = not options.kernel_cache
        self._paths = Paths(filesystem, caller, current, options.allow_other)
        self._views = Views()
        self._reopening: dict[int, bytes] = {}  # callers who were sent back to fetch a path's size

    def getattr(self, path: bytes, status: Pointer) -> None:
        node = self._hold_shown(path)
        try:
            size_bytes = self._describe(path, node, status.contents)
            if node.is_file:
                self._views.note_size(path, size_bytes)
        finally:
            self._tree.release(node)

    def fgetattr(self, path: bytes | None, status: Pointer, info: Pointer) -> None:
        self._describe(path, self._opened(info), status.contents)
        self._current.is_contested |= self._is_shared(info)

    def readlink(self, path: bytes, buffer: Pointer, room: int) -> None:
        with self._paths.at(path) as node:
            target = self._tree.readlink(node)[: room - 1] + b"\0"
        ctypes.memmove(buffer, target, len(target))

    def mknod(self, path: bytes, mode: int, device: int) -> None:
        with self._paths.place(path) as place:
            self._tree.release(self._fs.namespace.make_node(*place, mode, device, self._caller()))

    def mkdir(self, path: bytes, mode: int) -> None:
        with self._paths.place(path) as place:
            self._tree.release(self._fs.namespace.make_directory(*place, mode, self._caller()))

    def symlink(self, target: bytes, path: bytes) -> None:
        with self._paths.place(path) as place:
            self._tree.release(self._fs.namespace.make_symlink(*place, target, self._caller()))

    def link(self, old: bytes, new: bytes) -> None:
        with self._paths.at(old) as node, self._paths.place(new) as place:
            self._tree.release(self._fs.link(node, *place))

    def unlink(self, path: bytes) -> None:
        if self._current.is_parting:  # the file has just been closed
            return
        if (node := self._paths.hidden.pop(path.rpartition(b"/")[2], None)) is not None:
            self._tree.release(node)
        else:
            with self._paths.place(path) as place:
                self._fs.remove(*place, False, self._caller().pid)
        self._views.move(path, None)

    def rmdir(self, path: bytes) -> None:
        with self._paths.place(path) as place:
            self._fs.remove(*place, True, self._caller().pid)

    def rename(self, old: bytes, new: bytes) -> None:
        if self._current.is_parting:
            return self._part(old, new)
        with self._paths.at(old) as node:
            if HIDDEN_NAME.fullmatch(new.rpartition(b"/")[2]) and self._is_open(node):
                self._hide(old, new)
            else:
                with self._paths.place(old) as old_place, self._paths.place(new) as new_place:
                    self._fs.rename(old_place, new_place, 0, self._caller().pid)
            self._views.move(old, new, stat.S_ISDIR(node.mode))

    def chmod(self, path: bytes, mode: int) -> None:
        self._change(path, Changes(mode=mode))

    def chown(self, path: bytes, uid: int, gid: int) -> None:
        self._change(path, Changes(owner=(-1 if uid == _NO_ID else uid, -1 if gid == _NO_ID else gid)))

    def truncate(self, path: bytes, size_bytes: int) -> None:
        self._change(path, Changes(size_bytes=size_bytes), os.W_OK)

    def ftruncate(self, path: bytes | None, size_bytes: int, info: Pointer) -> None:
        self._fs.change(self._opened(info), Changes(size_bytes=size_bytes), self._caller().pid)

    def utimens(self, path: bytes, times: Pointer) -> None:
        atime, mtime = (
            (each.tv_sec, each.tv_nsec) for each in (times.contents.actime, times.contents.modtime)
        )
        self._change(path, Changes(times=(atime, mtime)), os.W_OK if mtime[1] == UTIME_NOW else 0)

    def create(self, path: bytes, mode: int, info: Pointer) -> None:
        with self._paths.place(path) as place:
            if self._fs.opens is None:
                node, opened = self._fs.namespace.create(*place, mode, self._caller()), None
            else:
                opened = self._fs.create(*place, mode, info.contents.flags, self._caller())
                node = opened.node
        self._open(path, node, 0, info.contents, opened)

    def open(self, path: bytes, info: Pointer) -> None:
        flags = info.contents.flags
        if flags & os.O_PATH:  # only `replaced` sends this
            info.contents.fh = self._views.open_bare(self._paths.hold(path))
            return
        node = self._paths.hold(
            path, os.X_OK if flags & OPENED_TO_RUN else _RIGHTS.get(flags & os.O_ACCMODE, 6)
        )
        is_second_try = self._reopening and self._reopening.get(self._caller().pid) == path
        try:
            if self._views.is_contested(path, node) and not is_second_try:
                self._reopening[self._caller().pid] = path
                raise os_error(errno.ESTALE)  # the kernel looks it up again, which parts the two
            opened = self._follow_open(node, flags)
        except OSError:
            self._tree.release(node)
            raise
        if self._reopening:  # only now, since a request that would have blocked is served again
            self._reopening.pop(self._caller().pid, None)
        size_bytes = attributes.SIZE.unpack_from(self._fs.attributes(node))[0]
        if opened is not None and flags & os.O_TRUNC:  # the kernel sets its own size to zero
            self._views.note_size(path, 0)
        elif not (is_second_try or self._direct or self._views.has_size(path, size_bytes)):
            # The kernel would cut cached reads at the size that it has. ESTALE has it ask again, once.
            self._reopening[self._caller().pid] = path
            self._end_open(opened)
            self._tree.release(node)
            raise os_error(errno.ESTALE)
        self._open(path, node, size_bytes, info.contents, opened)

    def release(self, path: bytes | None, info: Pointer) -> None:
        node = self._views.close(info.contents.fh)
        if path is None and not self._is_open(node):  # its directory is gone, so no unlink will follow
            for name, hidden in list(self._paths.hidden.items()):
                if hidden is node and self._paths.hidden.pop(name, None) is not None:
                    self._tree.release(node)
        self._tree.release(node)

    def read(self, path: bytes | None, buffer: Pointer, length: int, offset: int, info: Pointer) -> int:
        if self._is_shared(info):
            raise os_error(errno.ESTALE)  # the kernel's size may be the new file's
        node, pid = self._opened(info), self._caller().pid
        pieces = self._fs.cached_read(node, offset, length, pid)
        if pieces is None:
            self._require_time()
            pieces = self._fs.read(node, offset, length, pid)
        data = b"".join(pieces)
        ctypes.memmove(buffer, data, len(data))
        return len(data)

    def write(self, path: bytes | None, buffer: Pointer, length: int, offset: int, info: Pointer) -> int:
        opened, caller = info.contents, self._caller()
        handle = self._views.handles[opened.fh]
        node, view = handle.node, handle.view
        data, version = memoryview(ctypes.string_at(buffer, length)), node.version
        was_current = view is not None and view.pages == state_of(node)
        append = bool(opened.flags & os.O_APPEND) and not opened.writepage
        if append and view is not None and node.link_count == 1 and offset != view.size_bytes:
            append = self._fs.is_append(node, offset)
        through = self._descriptor(info)
        clear_set_id = view is None and caller.uid != 0
        written = self._fs.write(node, offset, data, caller.pid, append, clear_set_id, through)
        while opened.writepage and written < length:  # the kernel takes any reply to these as complete
            written += self._fs.write(
                node, offset + written, data[written:], caller.pid, False, False, through
            )
        if view is None and opened.flags & os.O_DSYNC:  # no fsync follows a direct write
            self._fs.sync(node, False, caller.pid, through)
        if view is not None:
            view.size_bytes = max(view.size_bytes, offset + written)
            if was_current and node.version == version + 2:
                view.pages = state_of(node)
        return written

    def fallocate(self, path: bytes | None, mode: int, offset: int, length: int, info: Pointer) -> None:
        self._fs.allocate(self._opened(info), mode, offset, length)

    def fsync(self, path: bytes | None, data_only: int, info: Pointer) -> None:
        self._fs.sync(self._opened(info), bool(data_only), self._caller().pid, self._descriptor(info))

    def statfs(self, path: bytes, result: Pointer) -> None:
        with self._paths.at(path) as node:
            usage = self._fs.usage(node, self._caller().pid)
        for field, *_ in result.contents._fields_:
            setattr(result.contents, field, getattr(usage, field))

    def setxattr(self, path: bytes, name: bytes, value: Pointer, length: int, flags: int) -> None:
        self._set_xattr(path, name, ctypes.string_at(value, length), flags)

    def removexattr(self, path: bytes, name: bytes) -> None:
        self._set_xattr(path, name, None, 0)

    def getxattr(self, path: bytes, name: bytes, buffer: Pointer, room: int) -> int:
        with self._paths.at(path, os.R_OK if name.startswith(b"user.") else 0) as node:
            if not self._fs.xattrs.is_cached(node, name):
                self._require_time()
            value = self._fs.xattrs.get(node, name)
        return -errno.ENODATA if value is None else _fill(buffer, room, value)

    def listxattr(self, path: bytes, buffer: Pointer, room: int) -> int:
        with self._paths.at(path) as node:
            names = self._fs.xattrs.names(node, self._caller().uid)
        return _fill(buffer, room, b"".join(name + b"\0" for name in names))

    def opendir(self, path: bytes, info: Pointer) -> None:
        info.contents.fh = self._views.open_bare(self._paths.hold(path, os.R_OK))

    def readdir(self, path: bytes | None, buffer: Pointer, add: Any, offset: int, info: Pointer) -> None:
        directory = as_directory(self._opened(info))
        status = add.argtypes[2]._type_()
        for _, name, inode, kind in directory.dot_entries() + self._tree.entries(directory):
            status.st_ino, status.st_mode = inode, kind << 12
            if add(buffer, name, status, 0):
                raise os_error(errno.ENOMEM)
        self._fs.ahead.note_listing(directory)

    releasedir = release
    fsyncdir = fsync

    def _require_time(self) -> None:
        """Call it before going to the source."""
        if not self._current.may_block:
            raise os_error(errno.EWOULDBLOCK)

    def _opened(self, info: Pointer) -> Node:
        return self._views.handles[info.contents.fh].node

    def _is_shared(self, info: Pointer) -> bool:
        view = self._views.handles[info.contents.fh].view
        return view is not None and view.is_shared

    def _hold_shown(self, path: bytes) -> Node:
        """The file whose attributes the kernel is to get for a path. EWOULDBLOCK asks for a parting."""
        former, current = self._views.open_at(path), self._current
        may_part = former is not None and current.opcode == Op.LOOKUP and not current.is_parting
        try:
            node = self._paths.hold(path, is_lookup=True)
        except OSError as error:
            # libfuse is looking for a free name, and would turn any other error into EBUSY.
            if error.errno in GONE and HIDDEN_NAME.fullmatch(path.rpartition(b"/")[2]):
                raise os_error(errno.ENOENT) from None
            if error.errno in GONE and may_part and former and self._fs.table.was_replaced(former):
                raise os_error(errno.EWOULDBLOCK) from None
            raise
        if former is None or former is node:
            return node
        if current.opcode == Op.GETATTR and self._fs.table.hold(former):  # it asks by inode, not by name
            self._tree.release(node)
            return former
        if may_part:
            self._tree.release(node)
            raise os_error(errno.EWOULDBLOCK)
        return node

    def _part(self, path: bytes, hidden_path: bytes) -> None:
        former = self._views.open_at(path)
        if former is None or not self._fs.table.hold(former):
            raise os_error(errno.ENOENT)
        self._paths.hidden[hidden_path.rpartition(b"/")[2]] = former
        self._views.move(path, hidden_path)

    def _is_open(self, node: Node) -> bool:
        with self._views.lock:
            return any(handle.node is node for handle in self._views.handles.values())

    def open_file(self, handle: int) -> OpenFile | None:
        """For the requests that do not go through libfuse."""
        found = self._views.handles.get(handle)
        return None if found is None else found.opened

    def _descriptor(self, info: Pointer) -> Descriptor | None:
        opened = self.open_file(info.contents.fh)
        return None if opened is None else opened.descriptor

    def _follow_open(self, node: Node, flags: int) -> OpenFile | None:
        if self._fs.opens is None:
            return None
        if (opened := self._fs.opens.cached_open(node, flags)) is not None:
            return opened
        self._require_time()
        caller = self._caller()
        return self._fs.open(node, flags, caller.pid, clear_set_id=caller.uid != 0)

    def _end_open(self, opened: OpenFile | None) -> None:
        opens = self._fs.opens
        if opened is not None and opens is not None and not opens.begin_release(opened):
            opens.finish_releases(opened.node)

    def _open(self, path: bytes, node: Node, size_bytes: int, info: Any, opened: OpenFile | None) -> None:
        info.fh, info.direct_io, info.keep_cache = self._views.open(path, node, size_bytes, self._direct)
        if self._fs.activity.recording:  # or the kernel would serve reads that the trace should show
            info.keep_cache = False
        self._views.handles[info.fh].opened = opened

    def _describe(self, path: bytes | None, node: Node, status: Any) -> int:
        if path is not None and self._views.is_contested(path, node):
            self._current.is_contested = True
            self._views.share(path)
        if not node.is_valid:
            self._require_time()
            self._fs.coherence.refresh(node)
        attrs = attributes.unpack(self._fs.attributes(node))
        status.st_ino, status.st_mode, status.st_nlink = attrs.inode, attrs.mode, attrs.links
        status.st_uid, status.st_gid, status.st_rdev = attrs.uid, attrs.gid, attrs.rdev
        status.st_size, status.st_blocks, status.st_blksize = (
            attrs.size_bytes,
            attrs.blocks,
            attrs.block_size_bytes,
        )
        status.st_atimespec = attrs.atime, attrs.atime_nsec
        status.st_mtimespec = attrs.mtime, attrs.mtime_nsec
        status.st_ctimespec = attrs.ctime, attrs.ctime_nsec
        return attrs.size_bytes

    def _change(self, path: bytes, changes: Changes, rights: int = 0) -> None:
        with self._paths.at(path, rights) as node:
            if self._views.is_contested(path, node):
                raise os_error(errno.ESTALE)  # a caller who named the path is given another look-up
            self._fs.change(node, changes, self._caller().pid)

    def _set_xattr(self, path: bytes, name: bytes, value: bytes | None, flags: int) -> None:
        caller = self._caller()
        with self._paths.at(path, os.W_OK if name.startswith(b"user.") else 0) as node:
            attrs = attributes.unpack(node.attrs)
            if name in ACLS and caller.uid not in (0, attrs.uid):
                raise os_error(errno.EPERM)
            sets_mode = name == ACCESS_ACL and value is not None
            clear_set_gid = sets_mode and caller.uid != 0 and attrs.gid not in groups_of(caller)
            self._fs.set_xattr(node, name, value, flags, clear_set_gid)

    def _hide(self, path: bytes, hidden_path: bytes) -> None:
        node = self._paths.hold(path)
        try:
            if self._current.opcode != Op.RENAME:  # a rename comes next, and replaces the file in one step
                with self._paths.place(path) as place:
                    self._fs.remove(*place, False, self._caller().pid)
        except OSError:
            self._tree.release(node)
            raise
        self._paths.hidden[hidden_path.rpartition(b"/")[2]] = node


def _fill(buffer: Pointer, room: int, value: bytes) -> int:
    if room and len(value) > room:
        return -errno.ERANGE
    if room:
        ctypes.memmove(buffer, value, len(value))
    return len(value)
