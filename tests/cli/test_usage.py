"""Help, wrong usage, and what the command line does with no mount."""

import os
import re
import shlex
import subprocess
import sys

import pytest

import command_reference
from cli_checks import Terminal, refusal
from dirprio import __version__
from dirprio.cli.main import COMMAND_MODULES, build_parser, main
from dirprio.cli.mount.commands import mount_values
from dirprio.client.settings import SETTINGS
from dirprio.options import MountOptions
from harness import DIRPRIO, dirprio

COMMANDS = command_reference.commands()


def test_version():
    assert dirprio("--version").stdout == f"dirprio {__version__}\n"


def test_the_dispatch_table_names_every_command():
    assert [name for names in COMMAND_MODULES.values() for name in names] == list(COMMANDS)


def test_the_reference_is_current():
    assert command_reference.PAGE.read_text() == command_reference.render(), (
        "run tests/cli/command_reference.py"
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_the_flags_that_help_has(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    section = command_reference.PAGE.read_text().split(f"\n## {command}\n")[1].split("\n## ")[0]
    in_help = set(re.findall(r"(?:^  |, )(--?[a-z][a-z-]*)", capsys.readouterr().out, re.MULTILINE))
    in_page = set(re.findall(r"(?:^\| `|, )(--?[a-z][a-z-]*)", section, re.MULTILINE))
    assert in_page == in_help - {"-h", "--help"}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_examples_that_parse(command):
    examples = re.findall(
        rf"^\s*dirprio ({command}\b[^>|#\n]*)", COMMANDS[command][1].epilog or "", re.MULTILINE
    )
    assert examples
    for example in examples:
        assert build_parser(command).parse_args(shlex.split(example)).run


@pytest.mark.parametrize(
    ("arguments", "cause"),
    {
        "frobnicate": "invalid choice",
        "mount": "SOURCE",
        "mount . --size lots": "'lots' is not a size",
        "mount . --size 64": "too small",
        "mount . --siz 1M": "unrecognized",
        "mount . --block-size 3K": "power of two from 512 to 4M",
        "mount . --block-size 8M": "power of two from 512 to 4M",
        "mount . --size 1M --block-size 2M": "larger than --size",
        "mount . --policy random": "invalid choice",
        "mount . --revalidate nan": "number of seconds",
        "mount . --read-ahead 2G": "limit of 1G",
        "mount . --disk-size 1G": "needs --disk-cache",
        "mount . --write-back --disk-cache x -o ro": "exclude each other",
        "mount . -o colour=blue": "no mount option 'colour'",
        "mount . -o size": "needs a value",
        "mount . -o size=lots": "size: 'lots' is not a size",
        "mount . -o kernel_cache=maybe": "neither on nor off",
        'mount . -o priority="a': "never closed",
        "add . --level 0": "1 to 9",
        "add . --level 12": "1 to 9",
        "add . --max 101%": "percentage",
        "add . --max 0": "--bypass",
        "add . --bypass --warm": "--bypass caches nothing",
        "resize much": "not a size",
        "top --interval 0": "from 0.1",
    }.items(),
)
def test_wrong_usage_gets_one_line_and_status_2(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def values_of(*arguments):
    return mount_values(build_parser("mount").parse_args(["mount", "source", *arguments]))


def test_every_flag_is_also_a_named_option():
    samples = {"SIZE": "1M", "SECONDS": "2.5", "DIR": "x"}
    flags, named = [], []
    for setting in SETTINGS:
        if setting.name not in ("read-only", "lock-pages"):  # each excludes another
            value = (
                [setting.choices[-1] if setting.choices else samples[setting.metavar]]
                if setting.metavar
                else []
            )
            flags += [f"--{setting.name}", *value]
            named.append("=".join([setting.name, *value]))
    values = values_of(*flags)
    assert len(values) == len(SETTINGS) - 2
    assert (
        values_of("--lock-pages", "1M") == values_of("-o", "lock_pages=1M") == {"lock_pages_bytes": 1 << 20}
    )
    assert MountOptions("/a", "/b", **values).kernel_cache is False
    assert values_of("-o", ",".join(named)) == values_of("-o", ",".join(named).replace("-", "_")) == values
    assert (
        values_of("--read-only")
        == values_of("-o", "read_only")
        == values_of("-o", "ro")
        == {"read_only": True}
    )


def test_generic_options_are_kept_or_passed_over_and_the_last_wins():
    options = "defaults,noauto,nofail,_netdev,x-systemd.automount,suid,noexec,nosuid,ro,rw"
    options += ',priority="a,b",policy=fifo'
    assert values_of("-o", options, "--priority", "c", "--policy", "clock") == {
        "mount_flags": ("noexec", "nosuid"),
        "read_only": False,
        "priority": ("a,b", "c"),
        "policy": "clock",
    }


def test_a_tiny_cache_gets_a_block_size_that_fits():
    assert values_of("--size", "20K")["block_size_bytes"] == 16 << 10


@pytest.mark.parametrize(
    "command", ["status", "list", "add", "remove", "warm", "evict", "resident", "unmount"]
)
def test_a_path_outside_every_mount_is_refused(command, tmp_path):
    assert f"{tmp_path} is not in a dirprio mount" in refusal(command, tmp_path)
    assert "does not exist" in refusal(command, tmp_path / "new\nline")


@pytest.mark.parametrize("command", ["status", "add"])
def test_quick_commands_load_nothing_heavy(command, tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *DIRPRIO[1:], command, tmp_path], capture_output=True
    )
    loaded = set(re.findall(r"\| +([\w.]+)$", done.stderr.decode(), re.MULTILINE))
    assert "dirprio.client.api" in loaded
    heavy = {"rich", "psutil", "prometheus_client", "pathspec", "watchdog", "shtab", "logging", "dirprio.fs"}
    assert not loaded & (heavy | {"dataclasses", "subprocess"})


def test_a_closed_pipe_ends_a_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*DIRPRIO, "completion", "bash"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_output_that_cannot_be_written_is_a_failure():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*DIRPRIO, "completion", "bash"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"dirprio: No space left on device\n")


@pytest.mark.parametrize(
    ("environment", "coloured"), [({}, True), ({"NO_COLOR": "1"}, False), ({"TERM": "dumb"}, False)]
)
def test_colour_is_for_terminals_that_want_it(environment, coloured, tmp_path):
    with Terminal("status", tmp_path, **environment) as terminal:
        assert b"not in a dirprio mount" in terminal.read()
        assert (b"\x1b" in terminal.shown) == coloured


@pytest.mark.parametrize(
    ("line", "offered"),
    {
        "res": ["resident", "resize", "restart"],
        "mount --read": ["--read-ahead", "--read-only"],
        "mount --policy c": ["clock"],
        "add s": ["sub"],
        "warm s": ["some-file", "sub"],
    }.items(),
)
def test_bash_completes(line, offered, tmp_path, capsys):
    (tmp_path / "sub").mkdir()
    (tmp_path / "some-file").touch()
    assert main(["completion", "bash"]) == 0
    script = f"""{capsys.readouterr().out}
        COMP_WORDS=(dirprio {line}); COMP_CWORD={len(line.split())}
        _shtab_dirprio; echo "${{COMPREPLY[@]}}"
    """
    done = subprocess.run(["bash"], input=script, text=True, capture_output=True, cwd=tmp_path)
    assert sorted(word.rstrip("/") for word in done.stdout.split()) == offered


@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_other_shells_get_every_command(shell, capsys):
    assert main(["completion", shell]) == 0
    script = capsys.readouterr().out
    assert all(command in script for command in COMMANDS)
