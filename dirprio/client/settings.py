"""A mount's settings as people give them. One table serves the flags, `-o`, fstab and the Python API."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from dirprio.sizes import format_size, parse_size

MIN_SIZE_BYTES = 512
MAX_BLOCK_SIZE_BYTES = 4 << 20
MAX_READ_AHEAD_BYTES = 1 << 30

# Flags that any filesystem takes, each with the one that undoes it.
_OPPOSITES = {
    "suid": "nosuid",
    "dev": "nodev",
    "exec": "noexec",
    "atime": "noatime",
    "diratime": "nodiratime",
}
_OPPOSITES |= {"relatime": "norelatime", "strictatime": "nostrictatime", "sync": "async"}
_OPPOSITES |= {off: on for on, off in _OPPOSITES.items()}
_KERNEL_FLAGS = {*_OPPOSITES, "dirsync"}
# Options that speak to mount(8) or systemd, or that ask for what is so already.
_NOT_OURS = {"defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group"}
_NOT_OURS |= {"comment", "lazytime", "nolazytime", "silent", "loud", "default_permissions", "nonempty"}


class Setting(NamedTuple):
    name: str  # the flag without its dashes
    field: str  # of MountOptions
    parse: Callable[[str], Any]  # raises ValueError
    metavar: str | None  # None: a flag that takes no value
    help: str
    choices: tuple[str, ...] = ()


def cache_size(text: str) -> int:
    size_bytes = parse_size(text)
    if size_bytes < MIN_SIZE_BYTES:
        raise ValueError(f"{format_size(size_bytes)} is too small for a cache: add a unit, as in 512M")
    return size_bytes


def seconds(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e9:
        raise ValueError(f"{text[:40]!r} is not a number of seconds from 0 to 1e9")
    return value


def _block_size(text: str) -> int:
    size_bytes = parse_size(text)
    if size_bytes.bit_count() != 1 or not MIN_SIZE_BYTES <= size_bytes <= MAX_BLOCK_SIZE_BYTES:
        raise ValueError(f"{text!r} is not a power of two from 512 to 4M")
    return size_bytes


def _read_ahead(text: str) -> int:
    size_bytes = parse_size(text)
    if size_bytes > MAX_READ_AHEAD_BYTES:
        raise ValueError(f"{text!r} is more than the limit of 1G")
    return size_bytes


def _switch(text: str) -> bool:
    if text.lower() not in ("on", "off", "yes", "no", "true", "false", "1", "0"):
        raise ValueError(f"{text[:40]!r} is neither on nor off")
    return text.lower() in ("on", "yes", "true", "1")


def _path(text: str) -> str:
    if not text or "\0" in text:
        raise ValueError(f"{text!r} is not a path")
    return text


def _choice(name: str, choices: tuple[str, ...], help: str) -> Setting:
    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError(f"{text[:40]!r} is not one of {', '.join(choices)}")
        return text

    return Setting(name, name.replace("-", "_"), parse, "|".join(choices), help, choices)


def _on_off(name: str, help: str) -> Setting:
    return Setting(name, name.replace("-", "_"), _switch, "on|off", help, ("on", "off"))


def _flag(name: str, help: str) -> Setting:
    return Setting(name, name.replace("-", "_"), _switch, None, help)


SETTINGS = (
    Setting(
        "size", "size_bytes", cache_size, "SIZE", "memory for the cache (default: a share of what is free)"
    ),
    Setting(
        "block-size",
        "block_size_bytes",
        _block_size,
        "SIZE",
        "unit of caching: a power of two from 512 to 4M, and at most --size (default: 64K)",
    ),
    _choice("policy", ("lru", "clock", "fifo", "s3fifo"), "order of eviction within a pool (default: lru)"),
    Setting("priority", "priority", _path, "DIR", "protect this directory of the source; may be repeated"),
    _flag("auto-rules", "also protect the directories that are read again and keep being pushed out"),
    _choice(
        "driver", ("auto", "kernel", "fusepy"), "how to speak FUSE (default: auto, which prefers kernel)"
    ),
    _on_off("kernel-cache", "off sends every read to dirprio, for experiments and traces (default: on)"),
    Setting(
        "lock-pages",
        "lock_pages_bytes",
        parse_size,
        "SIZE",
        "also lock up to this much of the protected files in the kernel's cache (default: 0)",
    ),
    Setting(
        "revalidate",
        "revalidate_seconds",
        seconds,
        "SECONDS",
        "check the source for outside changes this often (default: 1 where it cannot be watched)",
    ),
    _choice(
        "track-opens",
        ("auto", "on", "off"),
        "pass opens, closes and locks on to the source (default: auto, where close means something there)",
    ),
    _flag("force", "mount over a directory even though a process holds a lock in it"),
    _flag("read-only", "refuse writes"),
    _flag("allow-other", "let other users in, with the permissions that the source gives them"),
    Setting(
        "read-ahead",
        "read_ahead_bytes",
        _read_ahead,
        "SIZE",
        "most to fetch ahead of a reader, up to 1G; 0 turns it off (default: 2M)",
    ),
    _on_off(
        "prefetch", "fetch the next files of a program that walks a tree (default: on if the source is far)"
    ),
    Setting("disk-cache", "disk_cache", _path, "DIR", "keep a second tier in this local directory"),
    Setting(
        "disk-size",
        "disk_size_bytes",
        cache_size,
        "SIZE",
        "space for --disk-cache (default: 4G, or half of what is free if that is less)",
    ),
    _flag("write-back", "delay and merge writes; with --disk-cache, fsync goes to a journal there"),
    _on_off(
        "auto-restart", "start a new daemon under open files if it dies (default: on, but not with fusepy)"
    ),
    _on_off("saved-rules", "off neither loads nor saves this source's rules (default: on)"),
)
_BY_NAME = {setting.name: setting for setting in SETTINGS}


def set_value(values: dict[str, Any], name: str, text: str) -> None:
    """Parse one setting into `values`, which is keyed by the fields of MountOptions."""
    setting = _BY_NAME.get(name.replace("_", "-"))
    if setting is None:
        raise ValueError(f"there is no mount option {name[:40]!r}: `dirprio mount --help` lists them")
    try:
        value = setting.parse(text)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    values[setting.field] = (*values.get("priority", ()), value) if name == "priority" else value


def apply_option_list(values: dict[str, Any], text: str) -> None:
    """Parse `name=value,name,...`, as after `-o` or in fstab. Double quotes protect a comma."""
    for option in _split(text):
        name, has_value, value = option.partition("=")
        if option in ("ro", "rw"):
            values["read_only"] = option == "ro"
        elif option in _KERNEL_FLAGS:
            undone = (option, _OPPOSITES.get(option))
            values["mount_flags"] = (*(f for f in values.get("mount_flags", ()) if f not in undone), option)
        elif name in ("foreground", "quiet"):  # the command's own, not the mount's
            values[name] = _switch(value) if has_value else True
        elif name not in _NOT_OURS and not name.lower().startswith("x-"):
            setting = _BY_NAME.get(name.replace("_", "-"))
            if setting and setting.metavar and not has_value:
                raise ValueError(f"{name} needs a value, as in {name}={setting.metavar}")
            set_value(values, name, value if has_value else "on")


def from_keywords(**keywords: object) -> dict[str, Any]:
    """Parse Python values by the same rules as text. None leaves a default."""
    values: dict[str, Any] = {}
    for name, given in keywords.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                set_value(values, name, os.fsdecode(value) if isinstance(value, os.PathLike) else str(value))
    return values


def check_together(values: dict[str, Any]) -> None:
    """Refuse settings that contradict each other, and fit the default block size to a tiny cache."""
    from dirprio.options import DEFAULT_BLOCK_SIZE_BYTES

    size_bytes = values.get("size_bytes")
    if size_bytes is not None:
        fitting_bytes = min(DEFAULT_BLOCK_SIZE_BYTES, 1 << size_bytes.bit_length() - 1)
        if values.setdefault("block_size_bytes", fitting_bytes) > size_bytes:
            raise ValueError("--block-size is larger than --size: the cache could not hold one block")
    if "disk_size_bytes" in values and "disk_cache" not in values:
        raise ValueError("--disk-size needs --disk-cache DIR")
    if values.get("lock_pages_bytes") and not values.get("kernel_cache", True):
        raise ValueError("--lock-pages and --kernel-cache off exclude each other")
    if values.get("auto_restart") and values.get("driver") == "fusepy":
        raise ValueError("--auto-restart on needs the kernel driver")
    if values.get("write_back") and values.get("read_only"):
        raise ValueError("--write-back and --read-only exclude each other")


def _split(text: str) -> list[str]:
    pieces = text.split('"')
    if len(pieces) % 2 == 0:
        raise ValueError("a double quote in the option list is never closed")
    marked = "".join(piece if index % 2 else piece.replace(",", "\0") for index, piece in enumerate(pieces))
    return [option for option in marked.split("\0") if option]
