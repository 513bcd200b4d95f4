"""Which column of a table plays which role, and in what unit."""

import itertools
import re
from dataclasses import dataclass, field

_NAMES = {  # the likeliest first
    "time": "time timestamp ts starttime datetime arrivaltime issuetime",
    "op": "op operation opcode rw rwbs readwrite iotype optype requesttype type action direction "
    "iswrite isread",
    "path": "path file filename filepath",
    "device": "device dev deviceid disk diskid disknumber disknum volume volumeid vol lun asu",
    "host": "host hostname",
    "offset": "offset byteoffset fileoffset iooffset pos position address",
    "sector": "sector lba lbn startsector startlba",
    "block": "block blocknumber blockno blockid page",
    "length": "length len size iosize requestsize requestiosize nbytes bytes sectors nsectors numsectors "
    "sectorcount blocks nblocks count num",
    "process": "process processname comm command program",
    "latency": "latency lat responsetime response servicetime duration",
}
_TIME_SUFFIXES = {
    suffix: unit
    for unit, suffixes in {
        "s": "s sec secs seconds",
        "ms": "ms msec millis milliseconds",
        "us": "us µs μs usec micros microseconds",
        "100ns": "100ns filetime",
        "ns": "ns nsec nanos nanoseconds",
    }.items()
    for suffix in suffixes.split()
}
_SIZE_SUFFIXES = {
    suffix: unit
    for unit, suffixes in {
        "bytes": "b byte bytes nbytes byteoffset inbytes",
        "sectors": "sector sectors nsectors numsectors sectorcount insectors",
        "blocks": "block blocks nblocks",
        "kib": "kb kib",
        "mib": "mb mib",
    }.items()
    for suffix in suffixes.split()
}
_SUFFIXES = {
    "time": _TIME_SUFFIXES,
    "latency": _TIME_SUFFIXES,
    "offset": _SIZE_SUFFIXES,
    "length": _SIZE_SUFFIXES,
}
_FLAG_VALUES = {
    "iswrite": {"1": "write", "true": "write", "0": "read", "false": "read"},
    "isread": {"1": "read", "true": "read", "0": "write", "false": "write"},
}


@dataclass(frozen=True)
class Layout:
    """A column of sectors or of blocks has the role `offset` here, with that unit."""

    index: dict[str, int]  # role -> column, from 0
    units: dict[str, str]  # for the roles whose unit is known
    width: int | None  # cells beyond this many must be empty; None if a row may have more
    operations: dict[str, str] = field(default_factory=dict)  # values of the op column that it defines
    header: list[str] = field(default_factory=list)
    numbers_devices: bool = False  # a device must be a whole number


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def from_header(header: list[str], given: dict[str, str]) -> Layout:
    """`given` maps roles to names or numbers of columns. Raises ValueError if a needed one is missing."""
    names = [plain_name(cell) for cell in header]
    index, suffixes = {}, {}
    for role, name in given.items():
        if plain_name(name) not in names and not (name.isdecimal() and 1 <= int(name) <= len(names)):
            raise ValueError(f"the header has no column {name!r}")
        index[role] = names.index(plain_name(name)) if plain_name(name) in names else int(name) - 1
        suffixes[role] = plain_name(re.split(r"[\W_]+", header[index[role]].rstrip(")] "))[-1])
    for role, known in _NAMES.items():
        for name, suffix in itertools.product(known.split(), ("", *_SUFFIXES.get(role, ()))):
            if role in index:
                break
            if name + suffix in names and names.index(name + suffix) not in index.values():
                index[role], suffixes[role] = names.index(name + suffix), suffix or name
    units = {role: unit for role, each in suffixes.items() if (unit := _SUFFIXES.get(role, {}).get(each))}
    operations = _FLAG_VALUES.get(names[index["op"]], {}) if "op" in index else {}
    index, units = _with_one_offset(index, units, given)
    if suffixes.get("length") in ("count", "num") and units.get("offset") == "blocks":
        units["length"] = "blocks"
    return Layout(index, units, len(header), operations, header)


def from_numbers(given: dict[str, str]) -> Layout:
    """For a table with no header, whose columns the user gave by number."""
    index = {role: int(number) - 1 for role, number in given.items()}
    if min(index.values()) < 0:
        raise ValueError("columns are numbered from 1")
    return Layout(*_with_one_offset(index, {}, given), None)


def _with_one_offset(
    index: dict[str, int], units: dict[str, str], given: dict[str, str]
) -> tuple[dict[str, int], dict[str, str]]:
    roles = [role for role in ("offset", "sector", "block") if role in index]
    if not roles:
        raise ValueError("no column gives an offset, a sector or a block; try --column offset=NAME")
    chosen = next((role for role in roles if role in given), roles[0])
    if "length" not in index and chosen != "block":
        raise ValueError("no column gives the length; try --column length=NAME")
    if chosen != "offset":
        units = units | {"offset": f"{chosen}s"}
    return {role: at for role, at in index.items() if role not in roles} | {"offset": index[chosen]}, units
