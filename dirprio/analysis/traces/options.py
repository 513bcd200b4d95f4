"""What the user may say about how to read a trace. The command line imports this, so it stays light."""

from dataclasses import dataclass, field

FORMAT_NAMES = (
    "dirprio", "strace", "blkparse", "fio", "msr", "spc", "alibaba", "tencent", "cloudphysics", "systor",
    "csv", "arc", "blocks", "oracleGeneral",
)  # fmt: skip
COLUMN_ROLES = ("time", "op", "path", "device", "offset", "sector", "block", "length", "process", "latency")

SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "100ns": 1e-7, "ns": 1e-9}
SIZE_UNITS = ("bytes", "sectors", "blocks", "kib", "mib")
UNITS_BY_ROLE = {
    "time": tuple(SECONDS_PER_UNIT),
    "latency": tuple(SECONDS_PER_UNIT),
    "offset": SIZE_UNITS,
    "length": SIZE_UNITS,
}
SKIP = "skip"  # in `operations`: rows with this value are no requests


@dataclass(frozen=True)
class TraceOptions:
    format: str | None = None
    encoding: str | None = None
    sector_bytes: int = 512
    columns: dict[str, str] = field(default_factory=dict)  # role -> a column's name, or its number from 1
    units: dict[str, str] = field(default_factory=dict)  # role -> unit
    operations: dict[str, str] = field(default_factory=dict)  # a value of the op column -> what it means
