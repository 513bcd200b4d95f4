"""Runs a module with booby-trapped system calls: `python sabotaged_daemon.py TRAPS PYTHON -m MODULE ...`.

While the folder TRAPS holds a file named after one of CALLS, that function of `os` raises an exception that
no filesystem code expects.
"""

import os
import runpy
import sys

CALLS = ("pread", "preadv", "pwrite", "pwritev", "mkdir", "rename", "readlink", "scandir", "listdir", "fsync")


def trapped(function, trap):
    def call(*arguments, **keywords):
        if os.access(trap, os.F_OK):
            raise ZeroDivisionError(f"sabotaged {function.__name__}")
        return function(*arguments, **keywords)

    return call


if __name__ == "__main__":
    traps, _python, _dash_m, *sys.argv = sys.argv[1:]
    for name in CALLS:
        setattr(os, name, trapped(getattr(os, name), os.path.join(traps, name)))
    runpy.run_module(sys.argv[0], run_name="__main__")
