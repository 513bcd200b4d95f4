"""Tables, blkparse and oracleGeneral: right answers, and a word wherever something was assumed."""

import bz2
import io
import random
import re
import struct
import tarfile

import pytest
import zstandard

from trace_samples import SAMPLES, answer, read, requests, run, save

THREE = [("read", 4096, 8192), ("write", 0, 4096), ("read", 4096, 4096)]
HEADERS = {
    "msr": "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
    "spc": "ASU,LBA,Size,Opcode,Timestamp",
    "alibaba": "device_id,opcode,offset,length,timestamp",
    "tencent": "Timestamp,Offset,Size,IOType,VolumeID",
    "cloudphysics": "version,time,op,size,lbn",
    "systor": "Timestamp,Response,IOType,LUN,Offset,Size",
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_published_table_reads_the_same_under_its_header_in_any_order(tmp_path, name):
    text = SAMPLES[name].replace(",more", "")
    bare = read(save(tmp_path, text))
    assert read(save(tmp_path, f"{HEADERS[name]}\n{text}")) == bare
    mirrored = "\n".join(",".join(reversed(line.split(","))) for line in [HEADERS[name], *text.splitlines()])
    assert read(save(tmp_path, mirrored)) == bare


@pytest.mark.parametrize(
    ("name", "header"),
    [("msr", "time,host,disk,op,offset,length,latency"), ("tencent", "ts,offset,len,rw,volume")],
)
def test_a_renamed_header_keeps_the_publishers_units(tmp_path, name, header):
    assert read(save(tmp_path, f"{header}\n{SAMPLES[name]}")) == read(save(tmp_path, SAMPLES[name]))


@pytest.mark.parametrize(
    ("first", "per_second", "unit"),
    [
        (1_600_000_000_000, 10**3, "milliseconds"),
        (1_600_000_000_000_000, 10**6, "microseconds"),
        (1_600_000_000_000_000_000, 10**9, "nanoseconds"),
        (128_166_372_000_000_000, 10**7, "ticks of 100 ns"),
    ],
)
def test_dates_give_away_the_unit_of_times_and_latencies(tmp_path, first, per_second, unit):
    rows = "".join(f"r,0,512,{first + n * per_second},{per_second // 100}\n" for n in range(3))
    found = answer("analyze", save(tmp_path, "op,offset,size,time,latency\n" + rows))
    assert found["duration_seconds"] == pytest.approx(2, abs=1e-4)
    assert found["service_nanoseconds"]["mean"] == pytest.approx(1e7)
    assert [unit in note and "--unit" in note for note in found["notes"]] == [True, True]


@pytest.mark.parametrize(
    ("text", "lengths", "said"),
    [
        ("rw,lba,size\nR,80,8\nR,88,24\n", [4096, 12288], "length column .* sectors"),
        ("rw,lba,size\nR,0,512\nR,512,1024\nR,1536,512\n", [262144, 524288, 262144], "length .* sectors"),
        ("rw,lba,size\nR,0,512\nR,9000,1024\n", [512, 1024], "length column .* bytes .*could be sectors"),
        ("rw,lba,size\n" + "R,0,4096\n" * 200 + "R,0,8\n", [4096] * 200 + [8], "length .* not whole sectors"),
        ("rw,offset,size\nR,80,8\nR,88,24\n", [8, 24], "length column .* bytes"),
        ("rw,offset,size\nR,81,4096\n", [4096], "offset column .* bytes"),
        ("rw,block,num\nR,81,2\n", [8192], "offset column .* --block-size"),
        ("rw,block,pid\nR,81,2\n", [4096], "one block of --block-size"),
        ("time,rw,offset,size\n0,R,0,512\n250000,R,0,512\n", [512, 512], "time column .* seconds"),
        ("rw,offset,size,latency\nR,0,512,250\n", [512], "latency column .* seconds"),
        ("event,rw,lba,sectors\nQ,R,0,1\nC,R,0,1\n", [512, 512], "blktrace's actions"),
        ("op,lba,bytes\n40,0,512\n42,0,512\n", [512, 512], "SCSI codes in decimal"),
        ("time_ms;rw;offset;size\n2.000;R;0;512\n", [512], "assumed to be a decimal point"),
        ("5,8,16,0,1\n", [8192], "assumed to be tencent"),
        ("1538400000,4294967296,8192,0,1\n", [8192 * 512], "assumed to be tencent"),
        ("1577808000,R,4096,4096,250\n", [4096], "assumed to be alibaba"),
        ("1577808000,4096,512,R,250\n", [512], "assumed to be spc"),
        ("0.5,web,0,Read,0,512,1\n", [512], "assumed to be msr"),
        ("8 2 7 0\n8 2 9 1\n", [1024, 1024], "assumed to be ARC.*--format"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_assumed_is_said(tmp_path, text, lengths, said):
    _, events, notes = read(save(tmp_path, text))
    assert [event.length for event in events] == lengths
    assert len(notes) == 1 and re.search(said, notes[0]), notes


def test_flags_overrule_every_assumption(tmp_path):
    trace = save(tmp_path, "900 3 80 8 1\n950 3 88 24 0\n970 3 0 0 7\n")
    flags = "--column time=1 --column offset=3 --column length=4 --column op=5 --unit time=ms "
    flags += (
        "--unit offset=sectors --unit length=kib --operation 1=read --operation 0=write --operation 7=skip"
    )
    found = answer("analyze", trace, *flags.split())
    assert (found["read_bytes"], found["write_bytes"], found["duration_seconds"]) == (8192, 24576, 0.05)
    assert found["notes"] == ["left out: rows with the operation '7' (1)"]
    found = answer("analyze", save(tmp_path, SAMPLES["tencent"]), "--unit", "length=bytes")
    assert (found["format"], found["read_bytes"]) == ("tencent", 24)


def test_scsi_codes_of_every_length(tmp_path):
    codes = ["08", "0x28", "A8", "88", "a", "2A", "0xaa", "8a", "35", "12", "42"]
    _, events, notes = read(save(tmp_path, "lbn,len,cmd\n" + "".join(f"0,4096,{code}\n" for code in codes)))
    assert [event.op for event in events] == ["read"] * 4 + ["write"] * 4 + ["fsync"]
    assert notes == ["left out: rows with the operation '12' (1), rows with the operation '42' (1)"]


@pytest.mark.parametrize(
    "text",
    [
        "is_write,offset,size\n0,4096,8192\n1,0,4096\n0,4096,4096\n",
        "COMM T SECTOR BYTES\ncat  R  8  8192\ned  W  0  4096\ncat  R  8  4096\n",
        "1.4e9,0.1,R,0,4096,8192\n1.4e9,,,0,0,512\n1.4e9,0.1,W,0,0,4096\n1.4e9,0.1,R,0,4096,4096\n",
        bz2.compress(SAMPLES["spc"].encode()),
    ],
    ids=["a flag for the operation", "split by spaces", "a request with no response", "bzip2"],
)
def test_other_shapes_of_table(tmp_path, text):
    assert requests(read(save(tmp_path, text))[1]) == THREE


def test_plain_chunks_read_as_quoted_rows_do(tmp_path):
    rng = random.Random(1)
    rows = [["time_ms", "host", "disk", "path", "op", "lba", "sectors", "latency_us", "process"]]
    for number in range(3000):
        names = [rng.choice(each) for each in (["a", "A"], ["1", "01", "2"], ["x/y", "z"], ["r", "W"])]
        sizes = [rng.randrange(1 << 40), rng.randrange(9), rng.randrange(3)]
        rows.append([number / 4, *names, *sizes, "cat"])
    rows[2000][4] = "fsync"
    plain, quoted = ("\n".join(",".join(f"{q}{cell}{q}" for cell in row) for row in rows) for q in ("", '"'))
    assert read(save(tmp_path, plain)) == read(save(tmp_path, quoted))


def test_a_short_row_and_a_long_one_do_not_make_up_for_each_other(tmp_path):
    row = "0,R,0,512,1577808000000000\n"
    trace = save(tmp_path, row * 3000 + "0,R,0,512\n7," + row + row)
    assert "line 3001: " in run("simulate", trace, "--size", "1M")[2]


def blkparse(*lines, device="8,0"):
    return "".join(f"{device:>6} 0 {n} 0.{n:09} 70 {line}\n" for n, line in enumerate(lines, 1))


LIFE = [
    "A R 8 + 16 <- (8,1) 0", "Q R 8 + 16 [cat]", "G R 8 + 16 [cat]", "P N [cat]", "I R 8 + 16 [cat]",
    "D R 8 + 16 [cat]", "R R 8 + 16 [0]", "I R 8 + 16 [cat]", "D R 8 + 16 [cat]", "C R 8 + 16 (  900) [0]",
    *(f"{action} WS 0 + 8 [{name}]" for action, name in zip("QGID", ["ed"] * 4, strict=True)),
    "m N cfq70 dispatched", "C WS 0 + 8 [0]",
    "Q R 8 + 8 [cat]", "M R 8 + 8 [cat]", "I R 8 + 8 [cat]", "D R 8 + 8 [cat]", "C R 8 + 8 [0]",
]  # fmt: skip


@pytest.mark.parametrize("actions", ["AQGMPIDRCm", "GMPIDRC", "DRC", "IR", "C", "GM"])
def test_blkparse_counts_each_request_once_whichever_actions_it_has(tmp_path, actions):
    _, events, notes = read(save(tmp_path, blkparse(*(line for line in LIFE if line[0] in actions))))
    assert requests(events) == THREE
    assert events[0].process == ("" if actions == "C" else "cat")
    assert ["for lack of Q lines" in note for note in notes] == [True] * ("Q" not in actions)


def test_blkparse_chooses_for_each_device_and_from_the_whole_file(tmp_path):
    in_flight = blkparse(*["C W 900 + 1 [0]"] * 150)
    text = in_flight + blkparse(*LIFE * 50) + blkparse("D R 0 + 1 [x]", "C R 0 + 1 [0]", device="8,16")
    assert requests(read(save(tmp_path, text))[1]) == THREE * 50 + [("read", 0, 512)]


def oracle_general(*records):
    return b"".join(struct.pack("<IQIq", *record) for record in records)


@pytest.mark.parametrize("pack", [bytes, zstandard.compress])
def test_oracle_general_is_whole_objects_charged_at_their_size(tmp_path, pack):
    records = [(5, 1 << 63, 300, 3), (5, 7, 700, 4), (6, 1 << 63, 300, -1), (9, 7, 700, (1 << 63) - 1)]
    trace = save(tmp_path, pack(oracle_general(*records)))
    found = answer("analyze", trace)
    assert (found["format"], found["read_bytes"], found["duration_seconds"]) == ("oracleGeneral", 2000, 4)
    assert [row["hits"] for row in answer("simulate", trace, "--size", "999,1000")] == [0, 2]
    _, events, notes = read(save(tmp_path, pack(oracle_general(*records, (9, 8, 0, -1)) + b"\1\2")))
    assert (len(events), notes[0][:21], notes[1]) == (
        4,
        "the file is cut short",
        "left out: objects of size 0 (1)",
    )


def tar_of(text):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("2018-10-01-01")
        member.size = len(text)
        archive.addfile(member, io.BytesIO(text.encode()))
    return packed.getvalue()


REFUSALS = {
    "Process Monitor": '\ufeff"Time of Day","Process Name","PID","Operation","Path","Result","Detail"\n',
    "from Process Monitor": '"9:00:00","a.exe","4","ReadFile","C:\\a","SUCCESS","Offset: 0, Length: 9"\n',
    "Process Monitor log": b"PML_\x09\0\0\0",
    "through blkparse first": b"\x07tae" + bytes(44),
    "binary vscsi": struct.pack("<IIIHHQQ", 1, 512, 1, 0x2A, 0x100, 8, 5) * 2,
    "tar -xOf": tar_of(SAMPLES["tencent"]),
    "binary file in no known": random.Random(1).randbytes(4000),
    "ftrace": "cat-70 [001] d..1 5.000001: block_rq_issue: 8,0 R 4096 () 8 + 8 [cat]\n",
    "strace -c": "% time     seconds  usecs/call     calls    errors syscall\n",
    "MQSim": "900 3 80 8 1\n",
    "table of objects": "# time, object, size, next_access_vtime\n1, 2, 9, 0\n",
    "not like ARC": "100,11,512,3\n100,12,512,4\n101,11,512,9\n",
    "--operation 0=read": "op,offset,size\n0,0,512\n1,0,512\n",
    "the device 'nan'": SAMPLES["alibaba"].replace("3,W", "NaN,W"),
    "in two ways": "128166372000000000;web;0;Read;0;512;20.000\n",
    "holds no line of data": "op,offset,size\n",
    "only lines of action P": blkparse("P N [cat]", "U N [cat] 1"),
    "only discards": blkparse("Q DS 8 + 8 [fstrim]"),
    "only trims": "fio version 2 iolog\nf add\nf trim 0 512\n",
}


@pytest.mark.parametrize("said", REFUSALS)
def test_what_cannot_be_read_is_refused_with_the_reason(tmp_path, said):
    status, out, err = run("analyze", save(tmp_path, REFUSALS[said]))
    assert (status, out, err.count("\n")) == (1, "", 1) and said in err, err


def test_requests_of_no_length_get_a_warning(tmp_path):
    assert "no request moves any data" in run("analyze", save(tmp_path, "op,offset,size\nr,0,0\n"))[2]
