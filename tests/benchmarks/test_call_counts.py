"""Reading strace's output, and choosing the checkout to compare with."""

from pathlib import Path

import pytest

from examples.benchmarks.__main__ import command_line, make_parser
from examples.benchmarks.cases import BENCHMARKS
from examples.benchmarks.rig.call_counts import Counts

TRACE = r"""
readv(5</dev/fuse>, [{iov_base="\x2e\x00\x00\x00\x01\x00\x00\x00"..., iov_len=1052672}], 1) = 46
read(3</dev/fuse<char 10:229>>, "\x50\x10\x00\x00\x10\x00\x00\x00"..., 1052672) = 4176
read(3</dev/fuse>, "\x28\x00\x00\x00\x63\x00\x00\x00"..., 1052672) = 40
readv(5</dev/fuse>, [{iov_base=0x7f00, iov_len=1052672}], 1) = -1 EAGAIN (Resource temporarily unavailable)
read(7<anon_inode:inotify>, "\x01\x00\x00\x00\x02\x00\x00\x00"..., 1048576) = 32
write(5</dev/fuse>, "\x10\x00\x00\x00\xfe\xff\xff\xff"..., 16) = 16
--- SIGCHLD {si_signo=SIGCHLD} ---
"""


def test_every_call_counts_and_only_what_was_read_from_fuse_is_a_request():
    counts = Counts()
    counts.add(TRACE.splitlines())
    assert counts.calls == {"readv": 2, "read": 3, "write": 1}
    assert counts.requests == {"LOOKUP": 1, "WRITE": 1, "opcode 99": 1}


def test_a_baseline_must_be_a_checkout_and_its_path_is_not_published(tmp_path, capsys):
    with pytest.raises(SystemExit):
        make_parser().parse_args(["calls", "--baseline", str(tmp_path)])
    assert "not a checkout of dirprio" in capsys.readouterr().err
    args = make_parser().parse_args(["all", "--baseline", str(Path(__file__).parents[2])])
    assert command_line(BENCHMARKS["calls"], args) == "examples/benchmarks/run calls --baseline CHECKOUT"
    assert command_line(BENCHMARKS["case1"], args) == "examples/benchmarks/run case1"
