"""Building the guest's disk, kernel and initrd from the host's own apt sources."""

import platform
import re
import shutil
import subprocess
from pathlib import Path

FILES = Path(__file__).with_name("root")
PACKAGES = [
    "acl",
    "attr",
    "autofs",
    "busybox-static",
    "dbus",
    "e2fsprogs",
    "fuse3",
    "iproute2",
    "kmod",
    "libfuse2",
    "libpam-systemd",
    "mount",
    "nfs-kernel-server",
    "procps",
    "psmisc",
    "python3",
    "sqlite3",
    "strace",
    "systemd",
    "systemd-sysv",
    "util-linux-extra",
]
_MODULE_FOLDERS = [
    "arch",
    "crypto",
    "lib",
    "fs",
    "net",
    "drivers/virtio",
    "drivers/block",
    "drivers/net/veth.ko*",
]
_BOOT_MODULES = ["virtio_pci", "virtio_blk", "crc32c_generic", "ext4"]


def build(folder):
    """Leaves `disk`, `kernel` and `initrd` in the folder."""
    root = folder / "root"
    _bootstrap(root)
    version = _add_kernel(root, folder)
    _make_initrd(root, version, folder)
    shutil.copy(FILES / "guest-agent", root / "usr/local/sbin")
    shutil.copy(FILES / "guest-agent.service", root / "etc/systemd/system")
    _run("chroot", root, "sh", "-e", input=(FILES / "configure").read_text())
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk", "4G")
    _run("rm", "-r", "--one-file-system", root)


def _run(*command, **options):
    words = ["nice", *map(str, command)]
    return subprocess.run(words, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def _bootstrap(root):
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    line = "deb $(REPO_URI) $(RELEASE) $(COMPONENT)"
    wanted = ["Identifier: Packages", "Origin: Debian", "Component: main"]
    sources = sorted(set(_run("apt-get", "indextargets", "--format", line, *wanted).splitlines()))
    if not sources:
        raise SystemExit("the guest is built from this host's Debian sources, and apt knows of none")
    # The host's own way to its sources: proxies, and what it checks of their dates.
    settings = _run("apt-config", "dump").splitlines()
    inherited = [each for each in settings if re.match(r'Acquire::(https?::|Check-)\S+ "[^"]', each)]
    _run(
        "mmdebstrap",
        "--variant=essential",
        f"--include={','.join(PACKAGES)}",
        "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-exclude=/usr/share/locale/*",
        *(f"--aptopt={each}" for each in inherited),
        release,
        root,
        *sources,
    )


def _add_kernel(root, folder):
    """The package is only unpacked, since installing it would spend minutes on an initrd of its own."""
    package = re.search(r"Depends: (linux-image-\S+)", _run("apt-cache", "depends", "linux-image-amd64"))[1]
    unpacked = folder / "unpacked"
    unpacked.mkdir()
    _run("apt-get", "-qq", "-o", "APT::Sandbox::User=root", "download", package, cwd=unpacked)
    _run("dpkg-deb", "--extract", next(unpacked.glob("*.deb")), unpacked)
    next(unpacked.glob("boot/vmlinuz-*")).rename(folder / "kernel")
    modules = next(unpacked.glob("**/lib/modules/*"))
    for pattern in ["modules.*", *(f"kernel/{each}" for each in _MODULE_FOLDERS)]:
        for path in list(modules.glob(pattern)):
            kept = root / "usr/lib/modules" / path.relative_to(modules.parent)
            kept.parent.mkdir(parents=True, exist_ok=True)
            path.rename(kept)
    shutil.rmtree(unpacked)
    _run("chroot", root, "depmod", modules.name)
    return modules.name


def _make_initrd(root, version, folder):
    tree = folder / "initrd-tree"
    for name in ("bin", "dev", "modules", "root"):
        (tree / name).mkdir(parents=True)
    shutil.copy(root / "usr/bin/busybox", tree / "bin")
    shutil.copy(FILES / "init", tree)
    needed = _run(
        "chroot", root, "modprobe", "--set-version", version, "--show-depends", "-a", *_BOOT_MODULES
    )
    for place, path in enumerate(dict.fromkeys(re.findall(r"insmod /(\S+)", needed))):
        shutil.copy(root / path, tree / f"modules/{place:02}-{Path(path).name}")
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    _run("cpio", "--quiet", "--create", "--format=newc", "-O", folder / "initrd", input=names, cwd=tree)
    shutil.rmtree(tree)
