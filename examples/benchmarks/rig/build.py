"""A kernel build that can be repeated from the same starting point."""

import os
import platform
import shutil

from dirprio.errors import DirprioError

from . import tools
from .contestants import Served
from .disks import bound

ARCHITECTURE = {"x86_64": "x86", "i686": "x86", "aarch64": "arm64", "riscv64": "riscv"}.get(
    platform.machine(), platform.machine()
)
HEADER_FOLDERS = ("include", f"arch/{ARCHITECTURE}/include")
PROGRAMS = ("make", "gcc")
# The first eight objects that a tinyconfig `make mm/` compiles.
SHORT_TARGETS = tuple(
    f"mm/{name}.o"
    for name in (
        "filemap",
        "mempool",
        "oom_kill",
        "fadvise",
        "maccess",
        "page-writeback",
        "folio-compat",
        "readahead",
    )
)


class Build:
    """Out of the tree, the products go to the work folder's own disk; in the tree, through the contestant."""

    def __init__(self, served: Served, folder: str = "", in_tree: bool = False) -> None:
        self._arena, self._tree = served.arena, served.root / folder
        self._variables = []
        if in_tree:
            self._products, self._products_behind = self._tree, served.source / folder
        else:
            self._products = self._products_behind = self._arena.new_path("build")
            shutil.copytree(self._arena.images.build_folder(), self._products, symlinks=True)
            self._variables = [f"O={self._products}"]
        self._start_mark = self._arena.new_path("mark")
        self._start_mark.touch()
        # The compiler's own pages are loaded from outside the cgroup, so that no contestant pays for them.
        tools.run("gcc", "-x", "c", "-c", os.devnull, "-o", os.devnull)

    def check_configuration(self) -> None:
        """What make does before it compiles anything, and what anyone who works in the tree has done."""
        self._make("prepare")

    def run(self) -> float:
        """Returns seconds."""
        seconds = self._make(*self._arena.settings.make_targets)
        if not any(name.endswith(".o") for name in self._made()):
            raise DirprioError("make compiled nothing: choose another --target")
        return seconds

    def undo(self) -> None:
        for name in self._made():
            (self._products / name).unlink()

    def _make(self, *targets: str) -> float:
        settings, view = self._arena.settings, self._arena.images.view
        with bound(self._tree, view):
            options = ("-s", "-C", str(view), f"-j{settings.make_jobs}", *self._variables)
            return self._arena.time("make", *options, *targets)

    def _made(self) -> list[str]:
        newer = ("-type", "f", "-newer", self._start_mark, "-printf", "%P\n")
        return tools.run("find", self._products_behind, *newer).splitlines()
