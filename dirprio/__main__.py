"""`python -m dirprio`."""

import sys

from dirprio.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
