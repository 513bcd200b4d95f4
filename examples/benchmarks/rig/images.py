"""The disk images and build folders that are made once and kept in the work folder.

A benchmark attaches an image read-only or works on a copy, so an interrupted run cannot spoil one.
"""

import hashlib
import os
import random
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

from dirprio.errors import DirprioError

from .disks import attached, bound, format_image
from .tools import require, run

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SMALL_FILES = 5000
LARGE_FILE_BYTES = 3 * GIB
MEDIUM_FILE_BYTES = 256 * MIB
ARCHIVED_FILES = 10_000
MANY_FILES = 80_000
FILES_PER_FOLDER = 50
PROBE_SETS, PROBE_FILES = 20, 1000


class Images:
    def __init__(self, work: Path, tree: Path | None) -> None:
        self.work, self._tree = work, tree
        # Kbuild records the tree's path and rebuilds when it changes, so every build sees the tree here.
        self.view = work / "view"

    def data(self) -> Path:
        """small/, case1/, probe/, medium and large."""
        return self._image("data", 4 * GIB, _fill_data)

    def many(self, files: int) -> Path:
        """tree/, of that many tiny files, and probe/."""

        def fill(root: Path) -> None:
            write_tree(root / "tree", files, 16, 256)
            _write_probes(root)

        return self._image(f"files-{files}", GIB + files * 5 * KIB, fill, inodes=files * 11 // 10 + 50_000)

    def archive(self) -> Path:
        """A tar file of small files."""

        def make(path: Path) -> None:
            folder = path.with_suffix(".files")
            shutil.rmtree(folder, ignore_errors=True)
            write_tree(folder, ARCHIVED_FILES, KIB, 16 * KIB)
            run("tar", "-cf", path, "-C", folder, ".")
            shutil.rmtree(folder)

        return self._kept("files.tar", make)

    def project(self, files: int) -> Path:
        """tree/, of that many small files; tree.tar; and tree.git/, a packed repository of it."""

        def make(folder: Path) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            write_tree(folder / "tree", files, KIB, 16 * KIB)
            run("tar", "-cf", "tree.tar", "tree", cwd=folder)
            _commit_tree(folder / "tree")
            run("git", "--git-dir", folder / "tree.git", "gc", "-q")

        return self._kept(f"project-{files}", make)

    def kernel(self) -> Path:
        """linux/, a clean kernel tree; linux.git/, a repository for it; and loop/, for a neighbour."""
        return self._image(self._for_tree("kernel"), 4 * GIB, self._fill_kernel)

    def configured_kernel(self) -> Path:
        """linux/, ready for a tinyconfig build in the tree."""

        def make(image: Path) -> None:
            run("cp", "--sparse=always", self.kernel(), image)
            with attached(image, self.work / "filling", writable=True) as disk:
                self._configure(disk.root)

        return self._kept(self._for_tree("configured") + ".img", make)

    def build_folder(self) -> Path:
        """An output folder, ready for a tinyconfig build out of the tree."""

        def make(folder: Path) -> None:
            shutil.rmtree(folder, ignore_errors=True)
            with attached(self.kernel(), self.work / "filling", writable=False) as disk:
                self._configure(disk.root, f"O={folder}")

        return self._kept(self._for_tree("build"), make)

    def tree(self) -> Path:
        """The kernel's source: a folder or a tar file."""
        tree = self._tree or max(Path("/usr/src").glob("linux-source-*.tar.*"), default=None)
        if tree is None or not tree.exists():
            raise DirprioError("no kernel tree: apt-get install linux-source, or name one with --tree")
        return tree.resolve()

    def _for_tree(self, name: str) -> str:
        return f"{name}-{hashlib.sha256(bytes(self.tree())).hexdigest()[:8]}"

    def _configure(self, root: Path, *variables: str) -> None:
        require("make", "gcc", "flex", "bison", "bc")
        with bound(root / "linux", self.view):
            for target in ("tinyconfig", "prepare"):
                run("make", "-C", self.view, f"-j{os.cpu_count()}", *variables, target)

    def _fill_kernel(self, root: Path) -> None:
        require("git", "tar", "xz")
        linux = root / "linux"
        linux.mkdir()
        if self.tree().is_dir():
            shutil.copytree(self.tree(), linux, True, shutil.ignore_patterns(".git"), dirs_exist_ok=True)
        else:
            run("tar", "-xf", self.tree(), "-C", linux, "--strip-components=1")
        for number in range(1, 6):
            _write_file(root / "loop" / f"file{number}", MIB)
        _commit_tree(linux)

    def _image(self, name: str, size_bytes: int, fill: Callable[[Path], None], inodes: int = 200_000) -> Path:
        def make(image: Path) -> None:
            format_image(image, size_bytes, inodes)
            with attached(image, self.work / "filling", writable=True) as disk:
                fill(disk.root)

        return self._kept(f"{name}.img", make)

    def _kept(self, name: str, make: Callable[[Path], None]) -> Path:
        path = self.work / name
        if not path.exists():
            print(f"preparing {path}, once", file=sys.stderr, flush=True)
            unfinished = self.work / f"{name}.part"
            make(unfinished)
            unfinished.rename(path)
        return path


def write_tree(root: Path, files: int, smallest_bytes: int, largest_bytes: int) -> None:
    """Seeded files in two levels of folders."""
    chance = random.Random(files)
    for number in range(files):
        folder_number, place = divmod(number, FILES_PER_FOLDER)
        if place == 0:
            folder = root / f"{folder_number // 100:03}" / f"{folder_number % 100:02}"
            folder.mkdir(parents=True)
        with open(f"{folder}/file{number}", "wb", buffering=0) as file:
            file.write(chance.randbytes(chance.randint(smallest_bytes, largest_bytes)))


def _commit_tree(tree: Path) -> None:
    """Make a repository beside the tree, with `.git` added to its name."""
    git = ("git", f"--git-dir=../{tree.name}.git", "--work-tree=.")
    run(*git, "init", cwd=tree)
    run(*git, "-c", "core.compression=0", "-c", "core.bigFileThreshold=1", "add", "-f", ".", cwd=tree)
    identity = ("-c", "user.name=benchmark", "-c", "user.email=benchmark@localhost", "-c", "gc.auto=0")
    run(*git, *identity, "commit", "-q", "-m", "Import the tree", cwd=tree)


def _write_probes(root: Path) -> None:
    for number in range(PROBE_SETS):
        write_tree(root / "probe" / str(number), PROBE_FILES, 4 * KIB, 4 * KIB)


def _fill_data(root: Path) -> None:
    write_tree(root / "small", SMALL_FILES, 256, 8 * KIB)
    _write_probes(root)
    for index in range(6):
        _write_file(root / "case1" / f"directory{1 + index // 3}" / f"file{1 + index}", MIB)
    _write_file(root / "medium", MEDIUM_FILE_BYTES)
    _write_file(root / "large", LARGE_FILE_BYTES)


def _write_file(path: Path, size_bytes: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    content = random.Random(path.name).randbytes(MIB)
    with open(path, "wb") as file:
        file.writelines(content for _ in range(size_bytes // MIB))
