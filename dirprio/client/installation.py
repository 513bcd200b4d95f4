"""Which Python runs which copy of dirprio, and how to start it without going through the mount it serves."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from dirprio.mounts import relative_to


class Command(NamedTuple):
    words: list[str]
    variables: dict[str, str]  # to add to the environment


class Covered(NamedTuple):
    """A mountpoint, and a way to its source. A daemon cannot start from its own mount."""

    mountpoint: str
    source: str

    def bypass(self, path: str) -> str:
        """A path to the same file that stays out of the mount."""
        inside = relative_to(path, self.mountpoint)
        return path if inside is None else f"{self.source}/{inside}"


class Installation(NamedTuple):
    """All paths but `python` are free of symlinks."""

    python: str  # as it was started: in a virtual environment, the link there
    python_directory: str
    interpreter: str
    prefix: str
    package_directory: str  # which holds `dirprio`
    module_path: list[str]

    @classmethod
    def running(cls) -> "Installation":
        real = os.path.realpath
        return cls(
            sys.executable,
            real(os.path.dirname(sys.executable)),
            real(sys.executable),
            real(sys.base_prefix),
            real(Path(__file__).parents[2]),
            [real(entry) for entry in sys.path[0 if sys.flags.safe_path else 1 :] if entry],
        )

    def module(self, name: str, covered: Covered) -> Command:
        """How to run one of the package's modules."""
        places = [self.python_directory, self.interpreter, self.package_directory, *self.module_path]
        if all(covered.bypass(place) == place for place in places):
            start = f"import runpy, sys; sys.path.insert(0, {self.package_directory!a}); " + _run(name)
            return Command([self.python, "-P", "-c", start], {})
        path = [covered.bypass(place) for place in (*self.module_path, self.package_directory)]
        start = f"import sys; sys.path[:] = {path!a}; import runpy; " + _run(name)
        return Command([covered.bypass(self.interpreter), "-P", "-S", "-c", start], self._home(covered))

    def script(self, path: str, covered: Covered) -> Command:
        """How to run a file of the package that needs only the standard library."""
        script = covered.bypass(os.path.join(self.package_directory, path))
        return Command([covered.bypass(self.interpreter), "-P", "-S", script], self._home(covered))

    def _home(self, covered: Covered) -> dict[str, str]:
        home = covered.bypass(self.prefix)
        return {"PYTHONPATH": ""} | ({} if home == self.prefix else {"PYTHONHOME": home})


def _run(module: str) -> str:
    return f"runpy.run_module({module!a}, run_name='__main__')"
