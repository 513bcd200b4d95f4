"""Programs that lean hard on their filesystem: compilers, make, git and SQLite."""

import contextlib
import os
import shutil
import sqlite3
import subprocess

import pytest

from children import Child
from contents import describe_tree, noise

GIT_ENVIRONMENT = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
MAKEFILE = """\
program: main.o one.o two.o
\t$(CC) -o $@ $^
%.o: %.c include/base.h
\t$(CC) -Iinclude -c $<
"""


def run(folder, *command):
    done = subprocess.run(
        command, cwd=folder, env=os.environ | GIT_ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def git(folder, *arguments):
    return run(folder, "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments)


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    """A repository with a C program, which prints twice BASE plus 3."""
    root = tmp_path_factory.mktemp("project")
    (root / "include").mkdir()
    (root / "include/base.h").write_text("#define BASE 10\n")
    (root / "Makefile").write_text(MAKEFILE)
    (root / "main.c").write_text(
        "int printf(const char *, ...), one(void), two(void);\n"
        'int main(void) { printf("%d", one() + two()); }\n'
    )
    for value, name in enumerate(["one", "two"], 1):
        (root / f"{name}.c").write_text(f'#include "base.h"\nint {name}(void) {{ return BASE + {value}; }}\n')
    (root / "link").symlink_to("Makefile")
    git(root, "init", "-q")
    for revision in range(3):
        for index in range(10):
            (root / f"data{index}").write_bytes(noise(20_000, revision * 10 + index))
        git(root, "add", ".")
        git(root, "commit", "-qm", f"Revision {revision}")
    return root


def test_git_clone_status_commit_and_gc(directory, project):
    git(directory, "clone", "-q", f"file://{project}", "clone")
    clone = directory / "clone"
    assert git(clone, "status", "--porcelain") == ""
    (clone / "data0").write_bytes(noise(20_000, 99))
    (clone / "untracked").touch()
    assert git(clone, "status", "--porcelain") == " M data0\n?? untracked\n"
    git(clone, "commit", "-qam", "Change")
    git(clone, "gc", "-q", "--prune=now")
    git(clone, "fsck", "--full", "--strict")
    git(clone, "checkout", "-q", "HEAD~3")
    assert (clone / "data0").read_bytes() == noise(20_000, 0)


def test_git_clone_with_hard_links(directory, project):
    git(directory, "clone", "-q", f"file://{project}", "clone")
    git(directory, "clone", "-q", "clone", "hard-linked")
    assert git(directory / "hard-linked", "status", "--porcelain") == ""


def test_make_builds_what_changed_and_the_program_runs_at_once(directory, project):
    shutil.copytree(project, directory, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".git"))
    run(directory, "make", "-j2")
    assert run(directory, "./program") == "23"
    assert "up to date" in run(directory, "env", "LC_ALL=C", "make", "-j2")
    for path in directory.rglob("*"):  # some sources keep only whole seconds
        os.utime(path, (10**9, 10**9))
    (directory / "include/base.h").write_text("#define BASE 20\n")
    assert "main.c" in run(directory, "make", "-j2")
    assert run(directory, "./program") == "43"


def test_a_program_that_is_rewritten_in_place_runs_as_the_new_one(directory):
    program = directory / "program"
    for name, status in (("true", 0), ("false", 1), ("true", 0)):
        shutil.copy(shutil.which(name), program)
        assert subprocess.run([name], executable=program, check=False).returncode == status
    program.write_text("#!/bin/sh\necho script\n")
    assert run(directory, "./program") == "script\n"


def test_a_running_program_outlives_its_file(directory):
    shutil.copy(shutil.which("cat"), directory / "cat")
    with subprocess.Popen([directory / "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cat:
        (directory / "cat").unlink()
        assert cat.communicate(b"alive")[0] == b"alive"


def test_tar_unpacks_what_it_packed(directory, project, tmp_path):
    run(project, "tar", "--format=posix", "--exclude=.git", "-cf", tmp_path / "archive", ".")
    (tmp_path / "expected").mkdir()
    for folder in (directory, tmp_path / "expected"):
        run(folder, "tar", "-xpf", tmp_path / "archive")
    assert describe_tree(directory) == describe_tree(tmp_path / "expected")


def test_sqlite_with_a_rollback_journal(directory):
    check_sqlite_with_several_writers(directory, "delete")


def test_sqlite_with_a_write_ahead_log(directory):
    check_sqlite_with_several_writers(directory, "wal")


def check_sqlite_with_several_writers(directory, journal):
    def connect():
        return contextlib.closing(sqlite3.connect(directory / "db", timeout=60, isolation_level=None))

    def write():
        with connect() as database:
            for index in range(10):
                database.execute("begin immediate")
                (count,) = database.execute("select count(*) from rows").fetchone()
                database.execute("insert into rows values (?, ?)", (count, noise(9000, count)))
                database.execute("commit" if index % 5 else "rollback")

    with connect() as database:
        assert database.execute(f"pragma journal_mode={journal}").fetchone() == (journal,)
        database.execute("create table rows (number primary key, data)")
    for writer in [Child(write) for _ in range(3)]:
        writer.result()
    with connect() as database:
        database.execute("vacuum")
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        rows = database.execute("select * from rows order by number").fetchall()
    assert [(number, data == noise(9000, number)) for number, data in rows] == [(n, True) for n in range(24)]
