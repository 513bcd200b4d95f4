"""What the values of a table's `op` column mean: words, letters, SCSI operation codes or the user's own."""

import re
from collections.abc import Iterable

from dirprio.analysis.traces.events import DELETE, FSYNC, READ, TRUNCATE, WRITE
from dirprio.analysis.traces.options import SKIP

_NAMES = {
    name: op
    for op, names in {
        READ: "r rd ra rs rm read reads pread pread64 get read6 read10 read12 read16",
        WRITE: "w wr ws wm write writes pwrite pwrite64 put write6 write10 write12 write16",
        FSYNC: "f sync fsync fdatasync datasync flush synchronizecache",
        TRUNCATE: "truncate ftruncate",
        DELETE: "delete unlink",
        SKIP: "trim discard unmap",
    }.items()
    for name in names.split()
}
# From the SCSI Block Commands standard: the 6, 10, 12 and 16 byte forms of READ and WRITE, WRITE AND VERIFY,
# and SYNCHRONIZE CACHE. No other command moves data that a cache would hold.
_SCSI_CODES = {
    **dict.fromkeys((0x08, 0x28, 0xA8, 0x88), READ),
    **dict.fromkeys((0x0A, 0x2A, 0xAA, 0x8A, 0x2E, 0xAE, 0x8E), WRITE),
    **dict.fromkeys((0x35, 0x91), FSYNC),
}
_SCSI_CODE = {16: re.compile(r"(?:0x)?([0-9a-f]{1,2})h?"), 10: re.compile(r"(\d{1,3})")}


def scsi_base(values: Iterable[str]) -> int | None:
    """16 or 10 if most values are SCSI reads and writes in that base. Bare 8 and 10 prove nothing."""
    texts = [value.strip().lower() for value in values]
    for base in (16, 10):
        known = [text for text in texts if _scsi_code(text, base) in _SCSI_CODES]
        if len(known) * 2 >= len(texts) and set(known) - {"8", "10"}:
            return base
    return None


def _scsi_code(text: str, base: int) -> int | None:
    return int(match[1], base) if (match := _SCSI_CODE[base].fullmatch(text)) else None


def operation(text: str, given: dict[str, str], base: int | None) -> str:
    """One of the operations, or SKIP. `given` overrides; `base` is that of SCSI codes, if there are any."""
    text = text.strip().lower()
    if text in given:
        return given[text]
    if base and (code := _scsi_code(text, base)) is not None:
        return _SCSI_CODES.get(code, SKIP)
    if op := _NAMES.get(re.sub(r"[ _()]", "", text)):
        return op
    if text in ("0", "1"):
        raise ValueError(
            f"the operation {text} is a read in some traces and a write in others; "
            "say which, as in --operation 0=read --operation 1=write"
        )
    raise ValueError(
        f"the operation {text[:40]!r} is not read, write, fsync, truncate or delete; "
        "--operation VALUE=read, write or skip says what it means"
    )
