"""What a callback needs to know about the request that it serves, and libfuse does not pass on."""

import threading

from dirprio.drivers.protocol import Reply


class Current(threading.local):
    opcode = 0
    may_block = True  # if not, a callback that needs the source fails with EWOULDBLOCK, having done nothing
    path = b""  # as the `access` callback last saw it
    is_parting = False  # libfuse is being made to give a path a new inode; the source is left alone
    is_contested = False  # the attributes in the reply go to a kernel inode that stands for two files
    reply: Reply = None
