"""Small traces, and the command line run in this process."""

import contextlib
import io
import json

from dirprio.analysis.traces.events import as_events
from dirprio.analysis.traces.formats.native import Recording, Writer
from dirprio.analysis.traces.options import TraceOptions
from dirprio.analysis.traces.trace import open_trace
from dirprio.cli.main import main

# The same three requests in each format: read 8K at 4K, write 4K at 0, read 4K at 4K.
SAMPLES = {
    "msr": "128166372000000000,web,0,Read,4096,8192,1000\n"
    "128166372005000000,web,0,Write,0,4096,2000\n"
    "128166372020000000,web,0,Read,4096,4096,500\n",
    "spc": "0,8,8192,R,0.000000\n0,0,4096,w,0.500000,more\n0,8,4096,r,2.000000\n",
    "alibaba": "3,R,4096,8192,1577808000000000\n3,W,0,4096,1577808000500000\n"
    "3,R,4096,4096,1577808002000000\n",
    "tencent": "1538400000,8,16,0,1001\n1538400000.5,0,8,1,1001\n1538400002,8,8,0,1001\n",
    "cloudphysics": "1,100,28,8192,8\n1,100.5,2a,4096,0\n1,102,28,4096,8\n",
    "systor": "1456000000.0,0.001,R,2,4096,8192\n1456000000.5,0.002,W,2,0,4096\n"
    "1456000002.0,0.001,R,2,4096,4096\n",
    "strace": '7 10:00:00.000000 pread64(3</p/a>, "x"..., 8192, 4096) = 8192\n'
    '7 10:00:00.500000 pwrite64(3</p/a>, "x"..., 4096, 0) = 4096\n'
    '7 10:00:02.000000 pread64(3</p/a>, "x"..., 4096, 4096) = 4096\n',
    "blkparse": "  8,0    1        1     0.000000000  4162  Q  RA 8 + 16 [cat]\n"
    "  8,0    1        2     0.000001000  4162  G  RA 8 + 16 [cat]\n"
    "  8,0    1        0     0.000002000     0  m   N cfq4162 alloced\n"
    "  8,0    1        3     0.000900000     0  C  RA 8 + 16 [0]\n"
    "  8,0    0        1     0.500000000   311  Q FWS 0 + 8 [jbd2/sda1-8]\n"
    "  8,0    0        2     2.000000000  4163  Q   R 8 + 8 [Web Content]\n"
    "CPU0 (8,0):\n"
    " Reads Queued:           1,        4KiB\t Writes Queued:           1,        4KiB\n"
    " Read depth:             1        \t Write depth:             0\n"
    " PC Read Disp.:          1,        0KiB\t PC Write Disp.:          0,        0KiB\n"
    "cat (4162)\n Allocation wait:        0        \t Allocation wait:         0\n"
    " IO unplugs:             0        \t Timer unplugs:           0\n\n"
    "Throughput (R/W): 6KiB/s / 2KiB/s\nEvents (8,0): 6 entries\nSkips: 0 forward (0 -   0.0%)\n",
    "fio": "fio version 3 iolog\n0 /data/a b add\n0 /data/a b open\n0 /data/a b read 4096 8192\n"
    "500000 /data/a b write 0 4096\n2000000 /data/a b read 4096 4096\n2000001 /data/a b close\n",
    "csv": "time_ms,process,path,op,offset,size\n0,cat,src/é.c,read,4096,8192\n"
    "500,ed,src/é.c,write,0,4096\n2000,cat,src/é.c,read,4096,4096\n",
}


def save(folder, content, name="trace"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, **options):
    """(format, events, notes)"""
    with open_trace(str(path), TraceOptions(**options)) as trace:
        events = [event for batch in trace.batches(4096) for event in as_events(batch, 4096)]
    return trace.format, events, trace.notes


def requests(events):
    return [(event.op, event.offset, event.length) for event in events]


def recording(path, reads, mountpoint="/mnt/project", block_size_bytes=65536):
    """Write a trace in our own format of whole-file reads, each (process, path, size)."""
    identities = {}
    with open(path, "wb") as file:
        writer = Writer(file, Recording("/srv/project", str(mountpoint), block_size_bytes, False))
        writer.write(
            [time * 1000, "read", name, identities.setdefault(name, time), 0, size, size, 7, process, 0, 0]
            for time, (process, name, size) in enumerate(reads)
        )
        writer.close()
    return path


def run(*arguments):
    """(exit status, standard output, standard error)"""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def answer(*arguments):
    status, out, err = run(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)
