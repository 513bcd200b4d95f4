"""The inode table: all that a mount remembers about the source. It does no I/O.

What is cached where
--------------------

| What | In the kernel | Here |
|---|---|---|
| A name, or its absence | a positive or negative dentry, until `entry_valid` | `children`, `Index.absent` |
| A listing | the directory's page cache | `Index.listing` |
| Attributes | the inode, until `attr_valid` | `Node.attrs` |
| A file's contents | the page cache | `Node.blocks`, and beneath them the disk tier |

The kernel counts the look-ups that it has been answered for each node id, and gives them back with FORGET.
`Node.refcount` is that count plus the users in this process. A node lives while it is referenced, has blocks,
has children or is in the metadata pools.

What makes it stale
-------------------

- A change through the mount. The kernel updates its own caches, and the operation records its result here.
- A change made directly in the source. If an inotify watch covers the node, its time to live is infinite, and
  the event has it revalidated. Otherwise it is revalidated at its first use after `Node.expires`. The kernel
  is given only what remains of that time, so the two caches never add up.

Revalidating compares size, mtime and ctime with the source. If they differ, the node's blocks are dropped
and the `Listener` sends FUSE_NOTIFY_INVAL_INODE; for a name that has changed, FUSE_NOTIFY_INVAL_ENTRY.
`Node.version` is a sequence count, odd during a write: bytes that were read from the source are cached only
if it was even and has not moved.

Locks, in the order in which they are taken
-------------------------------------------

1. The kernel's `i_rwsem` and page locks, which a request's caller may hold until we reply. An invalidation
   needs them too, so no thread that serves requests ever sends one.
2. Waiting for delayed writes to reach the source, since writing them out needs the next.
3. Node locks (`InodeTable.node_lock`), our own `i_rwsem`. One is held across a change to its node in the
   source and the recording of the result. Whoever finds the source different from the record takes it and
   looks again; only then is the change someone else's. Several are taken at once, with `node_locks`.
4. The table's lock. It guards every node, the block cache and the rules, and is never held across a call into
   the source, so a hit cannot wait behind one. Single fields may be read without it.
5. The inner locks of the descriptor cache, the disk tier, the watcher and the queue of invalidations.

Only this package takes the table's lock or changes a node. `NodeStore` has the state, and thread-safe
views share it: `InodeTable` (a node's life and attributes), `Dentries` and `PlainNames` (names), `Blocks`
(contents) and `Priorities` (rules).
"""
