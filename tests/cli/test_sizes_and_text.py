import os
import random
import subprocess

import pytest

from dirprio.cli.output import duration, percentage, print_table
from dirprio.sizes import format_size, parse_size
from dirprio.text import printable, shell_quote


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    {
        "0": 0,
        "4096": 4096,
        "512B": 512,
        "64k": 64 << 10,
        "64KiB": 64 << 10,
        "10mb": 10 << 20,
        "1.5G": 3 << 29,
        ".5M": 1 << 19,
        " 2 TiB ": 2 << 40,
        "0.1K": 102,
        "9007199254740993": 9007199254740993,
    }.items(),
)
def test_sizes_are_powers_of_1024(text, size_bytes):
    assert parse_size(text) == size_bytes


@pytest.mark.parametrize(
    "text",
    ["", "M", ".", "-1M", "1e3", "nan", "inf", "1.5", "1X", "1iB", "1_000", "\u0663M", "9" * 19, "9" * 9999],
)
def test_nonsense_is_no_size(text):
    with pytest.raises(ValueError, match=r"size|bytes|too large") as caught:
        parse_size(text)
    assert len(str(caught.value)) < 120


def test_sizes_are_shown_in_the_largest_unit_that_fits():
    sizes = [0, 1023, 1024, 1536, (1 << 20) - 1, 33 << 20, 5 << 50]
    assert [format_size(size) for size in sizes] == [
        "0 B",
        "1023 B",
        "1 KiB",
        "1.5 KiB",
        "1 MiB",
        "33 MiB",
        "5120 TiB",
    ]


def test_printable_escapes_what_a_terminal_would_act_on():
    assert printable("naïve 日本語") == "naïve 日本語"
    assert printable(os.fsdecode(b"a\xff\n\x1b\x7f") + "\x9b\u202e") == r"a\xff\n\x1b\x7f\u009b\u202e"


def test_bash_reads_any_quoted_name_back():
    draw = random.Random(1)
    names = [bytes(draw.randrange(1, 256) for _ in range(draw.randrange(12))) for _ in range(300)]
    names += [b"it's", b"$(true)", b"\\\n'", b"\x011", "é\u202e".encode()]
    words = [shell_quote(os.fsdecode(name)) for name in names]
    assert all(word.isprintable() for word in words)
    echoed = subprocess.run(
        ["bash", "-c", r"printf '%s\0' " + " ".join(words)], capture_output=True, check=True
    )
    assert echoed.stdout.split(b"\0")[:-1] == names


def test_a_percentage_never_rounds_to_all_or_nothing():
    parts = [(0, 0), (0, 9), (1, 1000), (1, 2), (999, 1000), (9, 9)]
    assert [percentage(*each) for each in parts] == ["-", "0%", "1%", "50%", "99%", "100%"]


def test_durations():
    assert [duration(each) for each in (5.5, 61, 3660, 90000)] == ["5 s", "1 min", "1 h 1 min", "1 d 1 h"]


def test_tables_line_up_around_wide_and_escaped_names(capsys):
    print_table(("NAME", "N"), [("日本語", "1"), ("a\nb", "22")], "<>")
    assert capsys.readouterr().out.splitlines() == ["NAME     N", "日本語   1", r"a\nb    22"]
