"""A root daemon shares a source that checks its callers: each user gets just what the source gives them."""

import os

import pytest

from children import Child, needs_root
from harness import dirprio

pytestmark = needs_root
ALICE, BOB, TEAM = 1201, 1202, 1300
USERS = {"alice": (ALICE, [TEAM]), "bob": (BOB, []), "root": (0, [])}


def as_user(name, top, action):
    """What an action in the directory `top` gives, or its errno."""

    def run():
        uid, groups = USERS[name]
        os.chdir(top)
        os.setgroups(groups)
        os.setgid(uid)
        os.setuid(uid)
        try:
            return action()
        except OSError as error:
            return error.errno

    return Child(run).result()


def read(path):
    with open(path) as file:
        return file.read()


ACTIONS = {
    "read a private file": lambda: read("private"),
    "read a group's file": lambda: read("team"),
    "read what only the server keeps secret": lambda: read("secret"),
    "read below a private directory": lambda: read("home/notes"),
    "stat below a private directory": lambda: os.stat("home/notes").st_size,
    "stat a missing name there": lambda: os.stat("home/missing"),
    "stat below a secret directory": lambda: os.stat("secrets/plan").st_size,
    "list a private directory": lambda: os.listdir("home"),
    "list a secret directory": lambda: os.listdir("secrets"),
    "open a private file for writing": lambda: os.close(os.open("private", os.O_WRONLY)),
}


def test_what_one_user_has_cached_is_not_shown_to_another(strict, mount):
    top = strict.backing
    modes = {"home": 0o700, "secrets": 0o755, "private": 0o600, "team": 0o040, "secret": 0o644}
    for name, mode in (modes | {"home/notes": 0o644, "secrets/plan": 0o644}).items():
        (top / name).mkdir() if name in ("home", "secrets") else (top / name).write_text(name)
        os.chown(top / name, 7 if name == "team" else ALICE, TEAM)
        (top / name).chmod(mode)
    path = mount("--allow-other", "--revalidate", "1000", source=strict.path).path
    for user in ("alice", "bob", "root", "alice"):
        bare, mounted = (
            {what: as_user(user, place, action) for what, action in ACTIONS.items()}
            for place in (strict.path, path)
        )
        assert mounted == bare, user
    assert bare["read a group's file"] == "team"


def test_new_files_belong_to_whom_the_source_takes_the_caller_for(strict, mount):
    path = mount("--allow-other", source=strict.path).path
    for user in USERS:
        flags = os.O_WRONLY | os.O_CREAT
        assert (
            as_user(user, path, lambda user=user, flags=flags: os.write(os.open(user, flags, 0o600), b"x"))
            == 1
        )
    assert [(strict.backing / user).stat().st_uid for user in USERS] == [ALICE, BOB, 65534]


def test_a_fuse_source_without_allow_other_stays_its_owners(make_source, mount):
    remote = make_source("sshfs")
    (remote.backing / "file").write_text("root's")
    mounted = mount("--allow-other", source=remote.path)
    assert as_user("root", mounted.path, lambda: read("file")) == "root's"
    assert as_user("bob", mounted.path, lambda: read("file")) == as_user(
        "bob", remote.path, lambda: read("file")
    )
    assert "lacks allow_other" in mounted.log()


@pytest.mark.parametrize("option", ["driver=fusepy", "track-opens=off"])
def test_what_could_not_check_each_user_is_refused(strict, tmp_path, option):
    (tmp_path / "mount").mkdir()
    refused = dirprio("mount", strict.path, tmp_path / "mount", "-o", f"allow_other,{option}", check=False)
    assert refused.returncode == 1 and "another's files" in refused.stderr
