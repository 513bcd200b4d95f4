import gzip
import lzma
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import zstandard

from dirprio.analysis.traces.detection import READERS
from dirprio.analysis.traces.events import Event
from dirprio.analysis.traces.options import FORMAT_NAMES
from dirprio.errors import DirprioError
from harness import DIRPRIO
from trace_samples import SAMPLES, answer, read, recording, requests, run, save

ALL = SAMPLES | {"blocks": "1\n2\n*\n1\n", "arc": "8 16 0 0\n8 8 0 1\n"}
AS_SAVED = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd in two frames": lambda text: b"".join(
        zstandard.compress(part.encode()) for part in (text[:5], text[5:])
    ),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 in gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank rows": lambda text: "\n \n" + text.replace("\n", "\n\n"),
    "a title": lambda text: "Trace of Tuesday, 2 disks\n\n" + text,
    "no last line end": lambda text: text.rstrip(),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_is_detected_and_read(tmp_path, name):
    found, events, notes = read(save(tmp_path, SAMPLES[name]))
    assert (found, notes) == (name, [])
    assert requests(events) == [("read", 4096, 8192), ("write", 0, 4096), ("read", 4096, 4096)]
    times = [event.time_seconds - events[0].time_seconds for event in events]
    assert times == pytest.approx([0, 0.5, 2], abs=1e-5)
    assert len({event.file for event in events}) == 1


@pytest.mark.parametrize("name", ALL)
def test_files_as_people_save_them_read_like_clean_ones(tmp_path, name):
    clean = read(save(tmp_path, ALL[name]))[:2]
    for form, change in AS_SAVED.items():
        assert read(save(tmp_path, change(ALL[name])))[:2] == clean, form


@pytest.mark.parametrize("name", ["msr", "spc", "alibaba", "tencent", "cloudphysics", "systor", "csv"])
def test_tables_as_spreadsheets_save_them(tmp_path, name):
    text = SAMPLES[name]
    clean = requests(read(save(tmp_path, text))[1])
    semicolons = text.replace(",", ";")
    for changed in (
        text.upper(),
        text.replace(",", "\t"),
        text.replace(",", ", "),
        re.sub(r"[^,\n]+", r'"\g<0>"', text),
        text.replace("8192", '"8,192"').replace("4096", "4096.0"),
        "sep=;\nMy trace;;;\n;;;\n" + re.sub(r"(?<=\d)\.", ",", semicolons) + ";;;;\n",
    ):
        assert requests(read(save(tmp_path, changed))[1]) == clean, changed


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("7\n*\n# note\n0x10\n", {}, [("read", 7 * 4096, 4096), ("read", 16 * 4096, 4096)]),
        ("8 3 0 0\n", {}, [("read", 4096, 1536)]),
        ("0,2,0,r,0\n", {"sector_bytes": 4096}, [("read", 8192, 0)]),
        ("ASU,LBA,Size,Opcode,Timestamp\n0,2,512,W,0\n", {}, [("write", 1024, 512)]),
        (
            "fio version 2 iolog\nf add\nf wait 10 0\nf read 1 2\nf sync 9 0\n",
            {},
            [("read", 1, 2), ("fsync", 0, 0)],
        ),
        ("8,0 0 1 0.1 5 Q FWS [sync]\n8,0 0 2 0.2 5 Q D 8 + 8 [trim]\n", {}, [("fsync", 0, 0)]),
        ("RW,Block\nw,3\n", {}, [("write", 3 * 4096, 4096)]),
        ("op,lba,sectors\nr,2,3\n", {}, [("read", 1024, 1536)]),
        ("op,offset,Size (KiB)\nr,2,3\n", {}, [("read", 2, 3072)]),
        ("a,b,c\n5,W,9\n", {"columns": {"op": "B", "offset": "c", "length": "a"}}, [("write", 9, 5)]),
        ("a,b,c,d,e\n0,2,512,r,0\n", {"format": "spc"}, [("read", 1024, 512)]),
    ],
)
def test_particulars(tmp_path, text, options, expected):
    assert requests(read(save(tmp_path, text), **options)[1]) == expected


def test_an_msr_device_is_host_and_disk_together(tmp_path):
    lines = [f"1,{host},{disk},Read,0,512,30\n" for host, disk in (("a", 0), ("a", 1), ("b", 0), ("a", 0))]
    header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n"
    found, events, _ = read(save(tmp_path, header + "".join(lines)))
    assert (found, len({event.file for event in events})) == ("msr", 3)
    assert events[0].source_seconds == pytest.approx(3e-6)


def test_times_take_their_unit_from_the_header_or_are_dates(tmp_path):
    text = (
        'Time,Offset,Size,Latency (ms)\n2024-01-01 00:00:00,0,1,"2,000"\n2024-01-01T01:00:01+01:00,0,1,0.5\n'
    )
    first, second = read(save(tmp_path, text))[1]
    assert (second.time_seconds - first.time_seconds, first.source_seconds) == (1, 2)


@pytest.mark.parametrize("name", ALL)
def test_a_bad_line_is_named(tmp_path, name):
    lines = ALL[name].splitlines()
    path = save(tmp_path, "\n".join([*lines[:2], "", "7 Oops", *lines[2:]]))
    with pytest.raises(DirprioError, match="line 4: "):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("hello\nworld\n", "line 1: .*no known trace format"),
        ("a,b,c,d\n1,2,3,4\n", "line 1: .*--column"),
        ("block\nNaN\n2\n3\n", "line 2: "),
        ("#DIV/0!,h,0,Read,0,512,1\n1,h,0,Read,0,512,1\n", "line 1: "),
        ("1\n" * 50_000 + "-4\n", "line 50001: "),
        ("1\n" + "9" * 30 + "\n", "line 2: "),
        ("1\n" + "1" * 200_000, "line 2: longer than the limit"),
        (gzip.compress(b"0" * 3_000_000, mtime=0), "line 1: longer than the limit"),
        ("0 99999999999 0 0\n", "line 1: .*limit of 1 GiB"),
        ("op;offset;size\nr;1.000;5\n", "line 2: .*two ways"),
        ('op,offset,size\nr,0,1\n"r,0,1\n' + "r,0,1\n" * 30_000, "line 3: .*quote"),
        (gzip.compress(b"1\n" * 99, mtime=0)[:-8] + bytes(8), "damaged"),
        (b"PK\3\4", "spreadsheet"),
        ("dirprio-trace 2 {}\n", "version 2 .*upgrade"),
        ("dirprio-trace 1 []\n", "header is damaged"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals_are_one_line(tmp_path, content, message):
    status, out, err = run("simulate", save(tmp_path, content), "--size", "1M")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert re.search(message, err), err


def test_a_request_of_too_many_blocks_is_refused(tmp_path):
    assert "2^21 blocks" in run("analyze", save(tmp_path, "0 2000000 0 0\n"), "--block-size", "1")[2]


def test_what_is_passed_over_is_said(tmp_path):
    assert read(save(tmp_path, "My blocks\n1\n"))[2] == ["line 1 taken as a title"]
    legacy = save(tmp_path, SAMPLES["csv"].encode("cp1252"))
    assert "--encoding" in read(legacy)[2][0]
    assert read(legacy, encoding="cp1252")[1][0].path == "src/é.c"


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress, zstandard.compress])
def test_a_cut_archive_is_read_up_to_the_cut(tmp_path, compress):
    whole = compress("".join(f"{number * 7919}\n" for number in range(40_000)).encode())
    _, events, notes = read(save(tmp_path, whole[: len(whole) * 9 // 10]))
    assert 0 < len(events) < 40_000
    assert [event.offset // 4096 for event in events] == [number * 7919 for number in range(len(events))]
    assert "cut short" in notes[0]


def test_a_recording_cut_anywhere_gives_a_prefix(tmp_path):
    names = ["plain", "new\nline", os.fsdecode(b"\xff"), ' "spaces" ']
    path = recording(tmp_path / "whole", [("c c", name, 12345) for name in names * 3])
    _, events, notes = read(path)
    assert ([event.path for event in events], notes) == (names * 3, [])
    packed = path.read_bytes()
    for whole, start in ((packed, 165), (gzip.decompress(packed), 160)):
        lengths = set()
        for cut in range(start, len(whole)):
            _, part, notes = read(save(tmp_path, whole[:cut]))
            assert part == events[: len(part)] and notes
            lengths.add(len(part))
        assert len(lengths) > 5


def test_version_1_still_opens():
    _, events, notes = read(Path(__file__).with_name("version-1.trace"))
    assert events[0] == Event("read", "11", 0, 4096, 0.00025, "include/a.h", "cc1", 0.002, 1000, 1000)
    assert [event.op for event in events[1:]] == ["write", "fsync", "truncate", "read", "delete"]
    assert (events[4].file, events[4].path) == (events[1].file, "a.o")
    assert notes == ["2 events were lost while recording"]


def test_standard_input_serves_several_passes(tmp_path):
    options = ["--size", "128K", "--policy", "lru,optimal"]
    command = [*DIRPRIO, "simulate", "-", *options, "--csv"]
    piped = subprocess.run(command, input=b"1\n2\n3\n1\n2\n", capture_output=True, check=True).stdout.decode()
    header, *rows = (line.split(",") for line in piped.splitlines())
    assert [row[header.index("hits")] for row in rows] == ["0", "1"]
    assert header == list(answer("simulate", save(tmp_path, "1\n"), *options, "--jobs", "1")[0])


def test_the_command_line_offers_every_reader():
    assert set(FORMAT_NAMES) == set(READERS)


@pytest.mark.parametrize("command", ["analyze", "simulate --size 8G,9G --jobs 2"])
def test_running_out_of_memory_is_one_line(tmp_path, command):
    trace = save(tmp_path, "op,offset,length\n" + "".join(f"r,{n << 30},{1 << 30}\n" for n in range(4)))
    limited = ["prlimit", f"--data={70 << 20}", *DIRPRIO, *command.split(), trace, "--block-size", "512"]
    done = subprocess.run(limited, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "out of memory" in done.stderr and "--block-size" in done.stderr


def test_a_reader_that_cannot_even_close_for_lack_of_memory_adds_no_line():
    script = """
from dirprio.cli.trace.memory_limit import out_of_memory_as_error
def reader(error):
    try:
        yield
    finally:
        raise error
with out_of_memory_as_error():
    for error in (MemoryError, KeyError):
        next(reader(error))
"""
    complaints = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "KeyError" in complaints and "MemoryError" not in complaints
