"""How long a mount is out of service after kill -9: `python tests/faults/resume_time.py INODES [RUNS]`.

The tree is made in $TMPDIR. It is no test, since the answer depends on the machine.
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from dirprio import Client

FILES_PER_DIRECTORY = 100


def await_quiet(pid):
    """Until the daemon has checked and watched again all that it inherited."""
    daemon = psutil.Process(pid)
    while daemon.cpu_percent(0.2) > 20:
        pass


def main(inodes, runs=5):
    with tempfile.TemporaryDirectory() as folder:
        top, command = Path(folder, "tree"), [sys.executable, "-m", "dirprio"]
        for number in range(inodes // FILES_PER_DIRECTORY):
            (directory := top / str(number % 50) / f"directory{number}").mkdir(parents=True)
            for index in range(FILES_PER_DIRECTORY - 1):
                os.mknod(f"{directory}/source-file-{index}.c")
        os.environ["XDG_STATE_HOME"] = f"{folder}/state"
        subprocess.run([*command, "mount", top, "--quiet"], check=True)
        client, served, checked = Client(top), [], []
        try:
            subprocess.run(["du", "-s", top], stdout=subprocess.DEVNULL, check=True)
            for run in range(runs):
                pid, started = client.status()["pid"], time.monotonic()
                os.kill(pid, signal.SIGKILL)
                (top / f"written{run}").write_text("text")
                served.append(time.monotonic() - started)
                await_quiet(client.status()["pid"])
                checked.append(time.monotonic() - started)
            status = client.status()
            keeper = psutil.Process(status["keeper_pid"]).memory_full_info()
        finally:
            client.unmount(force=True)
    print(
        f"{status['inodes']:,} inodes: "
        f"served after {statistics.median(served):.2f} s (most {max(served):.2f}), "
        f"all checked after {statistics.median(checked):.1f} s; "
        f"keeper: {keeper.uss / 2**20:.1f} MiB of its own, {keeper.rss / 2**20:.1f} MiB resident"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
