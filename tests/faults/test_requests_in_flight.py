"""The daemon dies just before, or just after, it makes a change in the source. The change is made once."""

import errno
import os
import re

import pytest

from contents import opened
from patched_daemon import patched
from syscalls import fails_with

pytestmark = pytest.mark.skipif(
    tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) < (6, 9),
    reason="the kernel cannot send a request again",
)


def dying(call, moment, meanwhile="pass"):
    """The first daemon dies in the first such call that names the victim, or writes its name."""
    return patched(f"""
    import os
    from dirprio.source import source, syscalls
    real = {call}
    def fatal(*arguments, **keywords):
        texts = [bytes(each) for each in arguments if isinstance(each, bytes | memoryview)]
        if not any(each.startswith(b"victim") for each in texts):
            return real(*arguments, **keywords)
        if {call!r} == "os.open" and not arguments[1] & os.O_CREAT:
            return real(*arguments, **keywords)
        if {moment!r} == "after":
            real(*arguments, **keywords)
        {meanwhile}
        os.kill(os.getpid(), 9)
    {call} = fatal
    """)


def append(top):
    with opened(top / "log", os.O_WRONLY | os.O_APPEND) as fd:
        assert os.write(fd, b"victim\n") == 7


def rename_over_an_open_directory(top):
    with opened(top / "folder/inside") as fd:
        os.rename(top / "folder", top / "victim")
        os.write(fd, b"still works")


CHANGES = {
    "append": ("source.Source.write", append),
    "create": ("os.open", lambda top: os.close(os.open(top / "victim", os.O_CREAT | os.O_EXCL, 0o644))),
    "mkdir": ("os.mkdir", lambda top: os.mkdir(top / "victim")),
    "symlink": ("os.symlink", lambda top: os.symlink("log", top / "victim")),
    "link": ("syscalls.link", lambda top: os.link(top / "log", top / "victim")),
    "unlink": ("os.unlink", lambda top: os.unlink(top / "victim-file")),
    "rmdir": ("os.rmdir", lambda top: os.rmdir(top / "victim-folder")),
    "rename": ("syscalls.rename", rename_over_an_open_directory),
    "replace": ("syscalls.rename", lambda top: os.rename(top / "log", top / "victim-file")),
}


def fill(top):
    for name in ("folder", "victim-folder"):
        (top / name).mkdir(parents=True)
    for name in ("log", "victim-file", "folder/inside"):
        (top / name).write_text(f"{name}\n")


def shape(top):
    return {
        path.relative_to(top): (
            path.lstat().st_mode,
            path.lstat().st_nlink,
            path.is_file() and path.read_bytes(),
        )
        for path in top.rglob("*")
    }


@pytest.mark.parametrize(
    ("name", "moment"),
    [
        *((name, "after") for name in CHANGES),
        *((name, "before") for name in ("append", "create", "unlink", "rename")),
    ],
)
def test_a_change_is_made_exactly_once(mount, source, tmp_path, name, moment):
    call, change = CHANGES[name]
    for top in (source, tmp_path / "plain"):
        fill(top)
    mounted = mount(prefix=dying(call, moment))
    mounted.killed = True
    for top in (mounted.path, tmp_path / "plain"):
        change(top)
    assert mounted.status()["crashes"] == 1
    assert shape(source) == shape(mounted.path) == shape(tmp_path / "plain")


def test_an_append_that_cannot_be_told_from_a_foreign_one_fails(mount, source):
    fill(source)
    foreign = f"open({str(source / 'log')!r}, 'ab', 0).write(b'foreign')"
    mounted = mount(prefix=dying("source.Source.write", "before", foreign))
    mounted.killed = True
    with fails_with(errno.EIO):
        append(mounted.path)
    assert (source / "log").read_text() == "log\nforeign"


def test_an_unlink_spares_a_file_that_has_taken_the_name_since(mount, source):
    fill(source)
    mounted = mount(prefix=dying("os.unlink", "after", f"open({str(source / 'victim-file')!r}, 'w').close()"))
    mounted.killed = True
    with fails_with(errno.EIO):
        os.unlink(mounted.path / "victim-file")
    assert (source / "victim-file").exists()
