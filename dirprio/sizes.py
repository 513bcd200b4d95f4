"""Byte counts as people write and read them. Every unit is a power of 1024."""

import re

MAX_SIZE_BYTES = 1 << 60

_PREFIXES = "KMGT"
_SIZE = re.compile(r"(?=\.?\d)(\d{0,20})(?:\.(\d{0,20}))? ?(?:([KMGT])(?:i?B)?|B)?", re.IGNORECASE | re.ASCII)


def parse_size(text: str) -> int:
    """The bytes in `4096`, `64K`, `1.5G`, `10mb` or `2 TiB`. Anything else raises ValueError."""
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise ValueError(f"{text[:40]!r} is not a size: write one such as 4096, 64K, 512M or 1.5G")
    whole, fraction, prefix = match.groups("")
    unit_bytes = 1 << 10 * (_PREFIXES.index(prefix.upper()) + 1) if prefix else 1
    size_bytes, part_of_a_byte = divmod(int(whole + fraction) * unit_bytes, int("1" + "0" * len(fraction)))
    if part_of_a_byte and not prefix:
        raise ValueError(f"{text!r} is not a whole number of bytes: add a unit, as in 1.5G")
    if size_bytes > MAX_SIZE_BYTES:
        raise ValueError(f"{text!r} is too large: the limit is {MAX_SIZE_BYTES >> 40}T")
    return size_bytes


def format_size(size_bytes: float) -> str:
    """`512 B`, `64 KiB`, `1.5 GiB`: at most one decimal."""
    value: float = round(size_bytes)
    unit = "B"
    for power, prefix in enumerate(_PREFIXES, start=1):
        if abs(value) < 1024:
            break
        value, unit = round(size_bytes / 1024**power, 1), f"{prefix}iB"
    return f"{value:.1f}".removesuffix(".0") + f" {unit}"
