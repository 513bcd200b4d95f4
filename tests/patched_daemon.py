"""A daemon whose code a test has altered, to force a race or a fault."""

import sys
import textwrap

from harness import eventually

_THEN_RUN_MAIN = """
import sys
from dirprio.cli.main import main
del sys.argv[1:4]  # the usual start of the command: PYTHON -m dirprio
sys.exit(main())
"""

_GATED = """
import os, time

def gated(name, function, after=False):
    def wait():
        closed, waiting = (os.path.join({folder!r}, name + state) for state in (".closed", ".waiting"))
        if os.path.exists(closed):
            open(waiting, "w").close()
            while os.path.exists(closed) and os.path.exists(waiting):
                time.sleep(0.002)

    def call(*arguments, **keywords):
        if not after:
            wait()
        result = function(*arguments, **keywords)
        if after:
            wait()
        return result

    return call
"""


def patched(*patches):
    """A `prefix` for `mount` that runs these pieces of Python, and then the daemon in that process."""
    return [sys.executable, "-c", "\n".join([*map(textwrap.dedent, patches), _THEN_RUN_MAIN])]


class Gates:
    """Named places where a daemon's thread stops for as long as the test likes, so that no test need sleep.

    Give `patched` the `definition` first. A later patch can then wrap a function in `gated(name, function)`.
    """

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.definition = _GATED.format(folder=str(folder))

    def close(self, name):
        (self.folder / f"{name}.waiting").unlink(missing_ok=True)
        (self.folder / f"{name}.closed").touch()

    def await_arrival(self, name):
        eventually((self.folder / f"{name}.waiting").exists)

    def let_one_pass(self, name):
        """Let the waiting thread go on until it comes to this gate again."""
        (self.folder / f"{name}.waiting").unlink()
        self.await_arrival(name)

    def open(self, name):
        (self.folder / f"{name}.closed").unlink()

    def open_all(self):
        for closed in self.folder.glob("*.closed"):
            closed.unlink(missing_ok=True)
