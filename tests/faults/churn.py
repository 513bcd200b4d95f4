"""A build, a database and an appender in a mount whose daemon keeps being killed and restarted.

The tests run a few rounds. For many: `python tests/faults/churn.py KILLS RESTARTS [MOUNT OPTION...]`.
"""

import collections
import contextlib
import os
import random
import signal
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from dirprio import Client

UNITS = 12
MAKEFILE = f"""
OBJECTS = {" ".join(f"unit{index}.o" for index in range(UNITS))} main.o
program: $(OBJECTS)
\t$(CC) -o $@.new $(OBJECTS) && mv $@.new $@
%.o: %.c include/factor.h
\t$(CC) -Iinclude -c -o $@ $<
"""


class Churn:
    """Each workload notes what was acknowledged. `failures` counts errors, and `wrong` silent faults."""

    def __init__(self, top):
        self.top = top
        self.done, self.failures, self.wrong = collections.Counter(), collections.Counter(), []
        self._committed, self._appended = set(), []
        self._stopping = threading.Event()

    def run(self, kills, restarts, seed, pause_seconds=(0.05, 0.8)):
        chance = random.Random(seed)
        events = ["kill"] * kills + ["restart"] * restarts
        chance.shuffle(events)
        workloads = [
            threading.Thread(target=each, daemon=True) for each in (self._build, self._commit, self._append)
        ]
        for workload in workloads:
            workload.start()
        client = Client(self.top)
        try:
            for event in events:
                before = client.status()
                time.sleep(chance.uniform(*pause_seconds))
                if event == "kill":
                    os.kill(before["pid"], signal.SIGKILL)
                else:
                    client.restart()
                while client.status()["restarts"] == before["restarts"]:
                    time.sleep(0.01)
        finally:
            self._stopping.set()
            for workload in workloads:
                workload.join(120)
        self.wrong += ["a workload is stuck" for workload in workloads if workload.is_alive()]

    def check(self, top):
        """Compare a view of the tree, the mount's or the source's, with what was acknowledged."""
        with contextlib.closing(sqlite3.connect(top / "database")) as database:
            if database.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
                self.wrong.append("the database is damaged")
            rows = dict(database.execute("SELECT number, body FROM rows"))
        self.wrong += [
            f"row {each} is lost or wrong" for each in self._committed if rows.get(each) != _body(each)
        ]
        lines = [int(line) for line in (top / "log").read_text().splitlines()]
        if lines != sorted(set(lines)) or not set(self._appended) <= set(lines):
            self.wrong.append("an append is lost, doubled or out of order")

    def _rounds(self):
        """At least one, however soon the churn ends."""
        number = 0
        while not self._stopping.is_set() or not number:
            yield (number := number + 1)

    @contextlib.contextmanager
    def _counted(self, name):
        try:
            yield
            self.done[name] += 1
        except (OSError, sqlite3.Error, subprocess.CalledProcessError) as error:
            self.failures[f"{name}: {getattr(error, 'stderr', None) or error}"[:300]] += 1

    def _build(self):
        tree = self.top / "build"
        for number in self._rounds():
            with self._counted("builds"):
                _write_sources(tree, number)
                subprocess.run(["make", "-B", "-j2", "-C", tree], check=True, capture_output=True, text=True)
                printed = subprocess.run(
                    [tree / "program"], check=True, capture_output=True, text=True
                ).stdout
                if printed != str(number * sum(range(UNITS))):
                    self.wrong.append(f"build {number} printed {printed!r}")

    def _commit(self):
        database = None
        for number in self._rounds():
            with self._counted("commits"):
                try:
                    database = database or sqlite3.connect(self.top / "database")
                    with database:
                        database.execute("CREATE TABLE IF NOT EXISTS rows (number INTEGER PRIMARY KEY, body)")
                        database.execute("INSERT INTO rows VALUES (?, ?)", (number, _body(number)))
                except sqlite3.Error:
                    database = database and database.close()
                    raise
                self._committed.add(number)
        if database:
            database.close()

    def _append(self):
        for number in self._rounds():
            with self._counted("appends"), open(self.top / "log", "ab", buffering=0) as log:
                log.write(b"%d\n" % number)
                os.fsync(log.fileno())
                self._appended.append(number)


def _body(number):
    return random.Random(number).randbytes(700)


def _write_sources(tree, factor):
    (tree / "include").mkdir(parents=True, exist_ok=True)
    (tree / "Makefile").write_text(MAKEFILE)
    (tree / "include/factor.h").write_text(f"#define FACTOR {factor}\n")
    for index in range(UNITS):
        (tree / f"unit{index}.c").write_text(
            f'#include "factor.h"\nint unit{index}(void) {{ return {index} * FACTOR; }}\n'
        )
    declarations = "".join(f"int unit{index}(void);\n" for index in range(UNITS))
    total = " + ".join(f"unit{index}()" for index in range(UNITS))
    (tree / "main.c").write_text(
        f'#include <stdio.h>\n{declarations}int main(void) {{ printf("%d", {total}); }}\n'
    )


def main(kills, restarts, *options):
    with tempfile.TemporaryDirectory() as folder:
        top, command = Path(folder, "tree"), [sys.executable, "-m", "dirprio"]
        top.mkdir()
        os.environ["XDG_STATE_HOME"] = f"{folder}/state"
        subprocess.run([*command, "mount", top, *options], check=True)
        churn = Churn(top)
        try:
            churn.run(int(kills), int(restarts), seed=time.time_ns())
            churn.check(top)
        finally:
            subprocess.run([*command, "unmount", "--force", top], check=False)
        churn.check(top)
    print(f"done: {dict(churn.done)}\nfailed: {dict(churn.failures)}\nwrong: {churn.wrong}")
    return bool(churn.wrong)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
