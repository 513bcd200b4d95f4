"""Formats that are recognised and not read. Each is refused by name, with what to do instead."""

import re

_UNPACK = "unpack it, or save it as CSV"
_TO_ORACLE = "libCacheSim's traceConv turns it into oracleGeneral, which dirprio reads"
_TO_TABLE = "turn its reads and writes into a table with the header path,op,offset,length"

_MAGIC_NUMBERS = (
    (rb"PK\x03\x04", f"a zip or spreadsheet file; {_UNPACK}"),
    (rb"\xd0\xcf\x11\xe0", "an old Excel file; save it as CSV"),
    (rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18", "a 7z, RAR or LZ4 archive; unpack it"),
    (
        rb".{257}ustar[\0 ]",
        "a tar archive; unpack it, or pipe `tar -xOf ARCHIVE MEMBER` in and name - as the trace",
    ),
    (rb"PAR1\x15", "a Parquet file; save it as CSV"),
    (rb"PML_", f"a Process Monitor log, which dirprio does not read; {_TO_TABLE}"),
    (rb"[\x06-\x08]tae|eat[\x06-\x08]", "blktrace's binary output; run it through blkparse first"),
    (rb"PERFILE2|\x17\x08\x44tracing", "a binary trace of perf or trace-cmd; record with blktrace or strace"),
    (rb"\xf0\xde\xbc\x9a\x78\x56\x34\x12", f"an lcs trace, which dirprio does not read; {_TO_ORACLE}"),
    (
        rb"(.{12}[\x08\x0a\x28\x2a\x88\x8a]\0.\x01.{16}){2}|([\x08\x0a\x28\x2a\x88\x8a]\0.\x02.{36}){2}",
        f"a binary vscsi trace, which dirprio does not read; {_TO_ORACLE}",
    ),
)

_LINES = (  # a pattern for the start of a line, the format, the cure
    (
        r"(?=.*process name)(?=.*operation)(?=.*result)(?=.*(time of day|detail))"
        r"|.*\W(Reg[A-Z]\w+|(Read|Write|Create)File)\W.*\WSUCCESS\W|<\?xml.*<procmon>|<procmon>",
        "an export from Process Monitor",
        _TO_TABLE,
    ),
    (r"BeginHeader|\s*Disk(Read|Write),", "a dump of Event Tracing for Windows", _TO_TABLE),
    (
        r"# tracer: |.*\s\[\d+\]\s.*\s(block:)?block_(rq|bio)_\w+: ",
        "the text of ftrace or perf",
        "record with blktrace, and run that through blkparse",
    ),
    (r"% time\s+seconds\s+usecs/call", "the summary of `strace -c`", "record with `strace -f -y -o FILE`"),
    (r"[\d:.]{15}\s+\w+\s+(F=\d+|D=0x)", "the output of macOS's fs_usage", _TO_TABLE),
    (r"(?=.*block_id_size)(?=.*io_offset)", "one of Meta's Tectonic traces", _TO_ORACLE),
    (r"(?=.*key_size)(?=.*op_count)|.*cacheKey,", "one of Meta's CacheLib traces", _TO_ORACLE),
    (r"\d+,[^,]+,\d+,\d+,\d+,(gets?|set|add|cas|delete|incr),\d+$", "a Twitter cache trace", _TO_ORACLE),
    (r"\d+ \d+ \d+\s*$", "a trace of `time object size`, as webcachesim's are", _TO_ORACLE),
    (r"\d+ REST\.[A-Z]+\.OBJECT ", "an IBM object store trace", _TO_ORACLE),
    (r"[#\s]*time\W+(object|obj_?id)\W+(obj_?)?size", "libCacheSim's table of objects", _TO_ORACLE),
    (
        r"\d+ \d+ \S+ \d+ \d+ [RW] \d+ \d+ [0-9a-f]{32}",
        "an FIU trace",
        "try --column sector=4 --column length=5 --column op=6 --unit length=sectors",
    ),
    (
        r"\s*[\d.]+( +\d+){3} +[01]\s*$",
        "a DiskSim or MQSim trace",
        "try --column device=2 --column sector=3 --column length=4 --column op=5 --unit length=sectors "
        "--operation 1=read --operation 0=write",
    ),
)


def by_magic_number(head: bytes) -> str | None:
    return next((what for magic, what in _MAGIC_NUMBERS if re.match(magic, head, re.DOTALL)), None)


def by_first_line(line: str) -> str | None:
    for pattern, name, cure in _LINES:
        if re.match(pattern, line[:500], re.IGNORECASE):
            return f"{name}, which dirprio does not read as it is; {cure}"
    return None
