import subprocess
import sys

import pytest

from trace_samples import answer, read, run, save

OPEN = 'openat(AT_FDCWD</p>, "a", O_RDWR) = 3</p/a>'


def reading(count, fd=3):
    return f'read({fd}</p/a>, "x, \\") = 1"..., {count}) = {count}'


def events_of(folder, *lines):
    """Lines that name no process are of process 7."""
    text = "".join(f"{line}\n" if line[0].isdigit() else f"7 {line}\n" for line in lines)
    return read(save(folder, text))[1]


def offsets(folder, *lines):
    return [event.offset for event in events_of(folder, *lines) if event.length]


CASES = {
    "seeks": (
        [OPEN, reading(5), "lseek(3</p/a>, 90, SEEK_CUR) = 95", reading(5), reading(5),
         "_llseek(3</p/a>, 7, [7], SEEK_SET) = 0", reading(1)],
        [0, 95, 100, 7],
    ),
    "positional and vectored calls": (
        [OPEN, 'pread64(3</p/a>, "x", 5, 70) = 5', 'readv(3</p/a>, [{iov_base="a,b", iov_len=3}], 1) = 3',
         'preadv(3</p/a>, [{iov_base="a", iov_len=1}], 1, 40) = 1',
         'preadv2(3</p/a>, [{iov_base="a", iov_len=1}], 1, -1, RWF_NOWAIT) = 1', reading(1)],
        [70, 0, 40, 3, 4],
    ),
    "failures move nothing": (
        [OPEN, "read(3</p/a>, 0x7ffd, 9) = -1 EINTR (Interrupted system call)",
         "read(3</p/a>, 0x7ffd, 9) = ? ERESTARTSYS (To be restarted if SA_RESTART is set)",
         "--- SIGALRM {si_signo=SIGALRM, si_code=SI_KERNEL} ---", reading(5)],
        [0],
    ),
    "a duplicate shares the offset, and a second open does not": (
        [OPEN, "dup2(3</p/a>, 0</dev/null>) = 0</p/a>", "fcntl(3</p/a>, F_DUPFD_CLOEXEC, 9) = 9</p/a>",
         reading(5), "close(3</p/a>) = 0", OPEN, reading(5, 0), reading(5, 9), reading(5)],
        [0, 5, 10, 0],
    ),
    "a child shares offsets but not later descriptors": (
        [OPEN, "fork() = 8", f"8 {reading(5)}", reading(5), "8 close(3</p/a>) = 0", f"8 {OPEN}", reading(5)],
        [0, 5, 10],
    ),
    "a thread shares later descriptors too": (
        [OPEN, "clone3({flags=CLONE_VM|CLONE_FILES} => {parent_tid=[8]}, 88) = 8", reading(5),
         "8 close(3</p/a>) = 0", f"8 {OPEN}", reading(5)],
        [0, 0],
    ),
    "children that run before their forks return": (
        [OPEN, reading(5), f"6 {OPEN}", f"6 {reading(50)}", "vfork( <unfinished ...>",
         "6 vfork( <unfinished ...>", f"9 {reading(1)}", f"8 {reading(1)}", "<... vfork resumed>) = 8",
         "6 <... vfork resumed>) = 9"],
        [0, 0, 5, 50],
    ),
    "calls that are resumed": (
        [OPEN, "fork() = 8", "pread64(3</p/a>,  <unfinished ...>", "8 read(3</p/a>,  <unfinished ...>",
         '<... pread64 resumed>"x", 5, 70) = 5', '8 <... read resumed>"x", 5) = 5', reading(5)],
        [70, 0, 5],
    ),
    "a thread whose birth was filtered out": ([OPEN, reading(5), f"8 {reading(5)}"], [0, 5]),
    "appending": (
        [OPEN.replace("O_RDWR", "O_WRONLY|O_APPEND"),
         "fstat(3</p/a>, {st_mode=S_IFREG|0644, st_size=40, ...}) = 0",
         'write(3</p/a>, "x", 5) = 5', 'write(3</p/a>, "x", 5) = 5'],
        [40, 45],
    ),
    "copies in the kernel": (
        [OPEN, 'creat("b", 0666) = 4</p/b>', "copy_file_range(3</p/a>, NULL, 4</p/b>, [20], 9, 0) = 9",
         "sendfile(5<socket:[1]>, 3</p/a>, [70] => [75], 5) = 5", "sendfile(4</p/b>, 3</p/a>, NULL, 5) = 5"],
        [0, 20, 70, 9, 0],
    ),
    "what is not storage": (
        [OPEN, 'read(0<pipe:[5]>, "x", 1) = 1', 'write(1</dev/pts/0<char 136:0>>, "x", 1) = 1',
         'read(4</proc/7/stat>, "x", 1) = 1', 'read(5<TCP:[127.0.0.1:1->127.0.0.1:2]>, "x", 1) = 1',
         reading(5)],
        [0],
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_offsets(tmp_path, case):
    lines, expected = CASES[case]
    assert offsets(tmp_path, *lines) == expected


def test_a_file_is_followed_through_rename_and_unlink(tmp_path):
    events = events_of(
        tmp_path,
        'execve("/usr/bin/cc1", ["cc1"], 0x7ffd /* 5 vars */) = 0',
        OPEN,
        reading(5),
        'rename("a", "d/\\303\\251>") = 0',
        'read(3</p/d/\\303\\251\\76>, "x", 5) = 5',
        "ftruncate(3</p/d/\\303\\251\\76>, 20) = 0",
        'unlinkat(4</p/d>, "\\303\\251>", 0) = 0',
        'read(3</p/d/\\303\\251\\76>(deleted), "x", 5) = 5',
    )
    assert [(event.op, event.path, event.offset) for event in events] == [
        ("read", "/p/a", 0),
        *((op, "/p/d/é>", at) for op, at in (("read", 5), ("truncate", 0), ("delete", 0), ("read", 10))),
    ]
    assert {(event.file, event.process) for event in events} == {(events[0].file, "cc1")}


def test_a_size_that_shows_late_counts_from_the_first_read(tmp_path):
    events = events_of(tmp_path, OPEN, reading(4096), 'read(3</p/a>, "x"..., 4096) = 100')
    assert [event.file_size_bytes for event in events] == [4196, 4196]


@pytest.mark.parametrize(
    "times",
    [("23:59:59.5", "00:00:01.0"), ("1700000000.5", "1700000002.0"), ("    0.250000", "    1.500000")],
)
def test_times_in_each_style(tmp_path, times):
    first, second = events_of(tmp_path, *(f"7 {time} {reading(5)} <0.000010>" for time in times))
    assert second.time_seconds - first.time_seconds == 1.5


def test_gaps_are_said(tmp_path):
    lines = [reading(5), "mmap(NULL, 9, PROT_READ, MAP_SHARED, 3</p/a>, 0) = 0x7f00", "read(3</p/a>, "]
    notes = read(save(tmp_path, "".join(f"7 {line}\n" for line in lines)))[2]
    assert "assumed to be read from 0" in notes[0]
    assert "mappings" in notes[1] and "had not returned" in notes[1]
    status, _, err = run("analyze", save(tmp_path, 'read(3, "x", 1) = 1\n'))
    assert status == 1 and "strace needs -y" in err


# Each line of the file spells its own offset, so the program can tell where each of its reads really was.
PROGRAM = """
import os, subprocess, sys, threading
found = os.open(sys.argv[1] + ".log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
def look(fd):
    os.write(found, os.read(fd, 8))
fd = os.open(sys.argv[1], os.O_RDONLY)
look(fd); os.lseek(fd, 800, os.SEEK_CUR); look(os.dup(fd))
print("a line of the program's own", file=sys.stderr)
for _ in range(3):
    if not (child := os.fork()):
        own = os.open(sys.argv[1], os.O_RDONLY)
        look(fd); os.lseek(own, -80, os.SEEK_END); look(own)
        os._exit(0)
    os.waitpid(child, 0)
    thread = threading.Thread(target=look, args=[fd]); thread.start(); thread.join()
    subprocess.run(["dd", "bs=8", "count=1", "status=none"], stdin=fd, stdout=found)
look(fd)
"""


@pytest.mark.parametrize("flags", ["-y -o /dev/stdout", "-yy -tt -T", "-y -q -r -xx"])
def test_the_offsets_of_a_real_run(tmp_path, flags):
    data = save(tmp_path, "".join(f"{at:07}\n" for at in range(0, 8000, 8)), 'odd, "name" <é>')
    command = ["strace", "-f", *flags.split(), sys.executable, "-IS", "-c", PROGRAM, data]
    done = subprocess.run(command, capture_output=True, check=True)
    found, events, _ = read(save(tmp_path, done.stdout or done.stderr))
    expected = [int(line) for line in data.with_name(data.name + ".log").read_text().split()]
    ours = [event for event in events if event.path == str(data)]
    assert (found, len(expected)) == ("strace", 15)
    assert [event.offset for event in ours] == expected
    assert sum(event.process == "dd" for event in ours) == 3


def test_advice_with_no_mount(tmp_path):
    for name, size in (("hot/f", 100_000), ("cold/f", 9_000_000)):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(bytes(size))
    script = "for n in 1 2 3 4; do cat hot/f; dd if=cold/f bs=1M skip=$n count=1 status=none; done >/dev/null"
    subprocess.run(["strace", "-f", "-y", "-o", "t", "sh", "-c", script], cwd=tmp_path, check=True)
    found = answer("advise", tmp_path / "t", "--size", "512K", "--for", "cat", "--device", "ssd", "--pin")
    assert found["rules"][0]["command"].startswith(f"dirprio pin {tmp_path}/hot --max ")
    assert found["rules"][0]["saved_bytes"] == 300_000
