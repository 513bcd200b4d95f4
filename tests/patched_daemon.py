"""A daemon whose code a test has altered, to force a race or a fault."""

import sys
import textwrap

_THEN_RUN_MAIN = """
import sys
from dirprio.cli.main import main
del sys.argv[1:4]  # the usual start of the command: PYTHON -m dirprio
sys.exit(main())
"""


def patched(*patches):
    """A `prefix` for `mount` that runs these pieces of Python, and then the daemon in that process."""
    return [sys.executable, "-c", "\n".join([*map(textwrap.dedent, patches), _THEN_RUN_MAIN])]
