"""Being an ordinary user who may mount, on a machine that is set up for root alone."""

import os
import pwd
import stat
import sys
from pathlib import Path

import dirprio
import syscalls
from children import Child, become, enter_mount_namespace

FUSE_CONNECTIONS = Path("/sys/fs/fuse/connections")


def as_ordinary_user(scratch, function):
    """Call `function(home)` as `nobody`, in a home of its own and a private mount namespace."""
    user, home = pwd.getpwnam("nobody"), scratch / "home"
    home.mkdir()
    os.chown(home, user.pw_uid, user.pw_gid)

    def act():
        enter_mount_namespace()
        _provide_fuse_device(scratch / "dev")
        if not os.path.ismount(FUSE_CONNECTIONS):  # as systemd does
            syscalls.mount("fusectl", FUSE_CONNECTIONS, "fusectl")
        needed = [sys.prefix, sys.base_prefix, Path(dirprio.__file__).parents[1], Path(__file__).parent, home]
        _make_reachable(Path(folder).resolve() for folder in needed)
        become(user.pw_uid, user.pw_gid)
        os.chdir(home)
        for name in [name for name in os.environ if name.startswith(("XDG_", "PYTEST_", "COV"))]:
            del os.environ[name]
        os.environ.update(HOME=str(home), USER="nobody", LOGNAME="nobody", TMPDIR=str(home))
        return function(home)

    return Child(act).result()


def _make_reachable(folders):
    """Cover each private folder on the way to these, such as /root, with an open one that holds only them."""
    handles = {folder: os.open(folder, os.O_PATH) for folder in sorted(set(folders))}
    for folder, fd in handles.items():
        for above in reversed(folder.parents):
            if above.exists() and not above.stat().st_mode & stat.S_IXOTH:
                syscalls.mount("tmpfs", above, "tmpfs", data="mode=755")
        if not folder.exists():
            folder.mkdir(parents=True)
            syscalls.mount(f"/proc/self/fd/{fd}", folder, flags=syscalls.MS_BIND | syscalls.MS_REC)


def _provide_fuse_device(folder):
    """A node open to everyone stands in for /dev/fuse, which on some hosts is root's alone."""
    folder.mkdir()
    syscalls.mount("tmpfs", folder, "tmpfs")
    os.mknod(folder / "fuse", stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
    (folder / "fuse").chmod(0o666)
    syscalls.mount(folder / "fuse", "/dev/fuse", flags=syscalls.MS_BIND)
