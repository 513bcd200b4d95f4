"""A root daemon with --allow-other over an export with root_squash: each user gets what NFS gives them."""

import os
import shutil

import pytest

from guest_fixtures import Mounts, in_child, sh, unique

ALICE, BOB, TEAM = 1001, 1002, 2000
USERS = {"alice": [TEAM], "bob": [], "root": []}  # with their further groups
# The owner, group and mode of each. A name that ends in a slash is a directory.
TREE = {
    "public": (0, 0, 0o644),
    "roots": (0, 0, 0o600),
    "alices": (ALICE, ALICE, 0o600),
    "teams": (0, TEAM, 0o660),
    "shared-by-acl": (ALICE, ALICE, 0o600),
    "write-only": (BOB, BOB, 0o200),
    "home/": (ALICE, ALICE, 0o700),
    "home/letter": (ALICE, ALICE, 0o644),
    "team/": (0, TEAM, 0o2770),
    "team/plan": (0, TEAM, 0o664),
    "drop/": (0, 0, 0o1777),
    "drop/bobs": (BOB, BOB, 0o644),
}


def _append(path):
    with open(path, "a") as file:
        return file.write("more")


def _owner(path):
    found = path.stat()
    return found.st_uid, found.st_gid, oct(found.st_mode)


def _create(path):
    made = path / f"by-{os.getuid()}"
    made.write_text("new")
    return _owner(made), made.read_text()


def _make_directory(path):
    made = path / f"directory-by-{os.getuid()}"
    made.mkdir(0o700)
    return _owner(made), _create(made)


FILES = [name for name in TREE if not name.endswith("/")]
DIRECTORIES = [name for name in TREE if name.endswith("/")]
ACTIONS = {
    "read": (lambda path: path.read_text(), FILES),
    "stat": (_owner, [*TREE, "home/absent"]),
    "access": (lambda path: [os.access(path, mode) for mode in (os.R_OK, os.W_OK, os.X_OK)], TREE),
    "list": (lambda path: sorted(os.listdir(path)), DIRECTORIES),
    "append": (_append, FILES),
    "truncate": (lambda path: os.truncate(path, 1), FILES),
    "create": (_create, DIRECTORIES),
    "mkdir": (_make_directory, DIRECTORIES),
    "chmod": (lambda path: path.chmod(0o640), FILES),
    "unlink": (os.unlink, FILES),
}


@pytest.fixture(scope="module")
def squashed(version):
    sh("groupadd", "--force", "--gid", TEAM, "--users", "alice", "team")  # the server looks groups up itself
    with Mounts() as mounts:
        export = mounts.export()
        bare, source = (mounts.nfs(export, version, export_options="root_squash") for _ in range(2))
        yield export, bare, mounts.dirprio(source, "--allow-other")


def plant(folder):
    folder.mkdir()
    for name, (owner, group, mode) in TREE.items():
        path = folder / name
        path.mkdir() if name.endswith("/") else path.write_text(f"text of {name}")
        shutil.chown(path, owner, group)
        path.chmod(mode)
    sh("setfacl", "-m", "u:bob:r", folder / "shared-by-acl")


def is_known_limit(action, user, name):
    """The kernel judges by the modes too: it knows neither an NFSv4 ACL nor, for access(2), root_squash."""
    return (user, name) == ("bob", "shared-by-acl") or (action, user) == ("access", "root")


@pytest.mark.parametrize("order", [["alice", "bob", "root"], ["root", "bob", "alice"]], ids="-".join)
@pytest.mark.parametrize("action", ACTIONS)
def test_each_user_gets_what_the_bare_mount_gives(squashed, action, order):
    """In both orders, since what one user has brought into the cache must not decide for the next."""
    export, *clients = squashed
    act, names = ACTIONS[action]
    seen = []
    for client in clients:
        case = unique("case")
        plant(export / case)
        seen.append(
            {
                (user, name): in_child(act, client / case / name, user=user, groups=USERS[user])
                for user in order
                for name in names
            }
        )
    bare, through = seen
    assert len(set(map(repr, bare.values()))) > 1, "the users or files should differ in what they get"
    differences = {key: (bare[key], through[key]) for key in bare if bare[key] != through[key]}
    differences = {key: pair for key, pair in differences.items() if not is_known_limit(action, *key)}
    assert not differences, f"(bare, through dirprio): {differences}"
