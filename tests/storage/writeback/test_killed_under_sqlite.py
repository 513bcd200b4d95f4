"""kill -9 at random moments under a writing SQLite.

DIRPRIO_KILLS sets how many, spread over both drivers and both kinds of SQLite journal.
"""

import os
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from harness import detach, dirprio
from patched_daemon import patched

KILLS = int(os.environ.get("DIRPRIO_KILLS", "8"))

# It prints each transaction's number once that has committed.
WRITER = """
import os, random, sqlite3, sys
database = sqlite3.connect(sys.argv[1], isolation_level=None)
for setting in (f"journal_mode={sys.argv[2]}", "synchronous=FULL", "wal_autocheckpoint=50"):
    database.execute(f"PRAGMA {setting}").fetchall()
while True:
    amount = random.randrange(1, 100)
    database.execute("BEGIN IMMEDIATE")
    for account in random.sample(range(1000), 3):
        database.execute("UPDATE accounts SET balance = balance + ? WHERE id = ?", (amount, account))
    number = database.execute("INSERT INTO history VALUES (NULL, ?, randomblob(300))", (amount,)).lastrowid
    database.execute("COMMIT")
    os.write(1, b"%d\\n" % number)
"""

SCHEMA = """
CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER, filler BLOB);
CREATE INDEX by_balance ON accounts (balance);
CREATE TABLE history (number INTEGER PRIMARY KEY, amount INTEGER, filler BLOB);
WITH RECURSIVE ids(id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids WHERE id < 999)
INSERT INTO accounts SELECT id, 0, zeroblob(500) FROM ids;
"""

# Left alone, a mount this short-lived would die before its first write-out or compaction.
HURRIED_DAEMON = """
from dirprio.storage.writeback import journal
from dirprio.storage.writeback import write_back
write_back.JOURNALLED_AGE_SECONDS = write_back.TICK_SECONDS = 0.01
journal.COMPACT_ABOVE_BYTES = 1 << 19
"""


@pytest.mark.timeout(120 + 2 * KILLS)
@pytest.mark.parametrize("journal_mode", ["wal", "delete"])
def test_every_committed_transaction_survives(mount, source, tmp_path, driver, journal_mode):
    chance, cache = random.Random(driver + journal_mode), tmp_path / "cache"
    with closing(sqlite3.connect(source / "bank")) as database:
        database.executescript(SCHEMA)
    for kill in range(max(1, KILLS // 4)):
        prefix = patched(HURRIED_DAEMON) if kill % 3 != 1 else []
        mounted = mount("--driver", driver, "--write-back", "--disk-cache", cache, prefix=prefix)
        command = [sys.executable, "-c", WRITER, mounted.path / "bank", journal_mode]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as writer:
            try:
                first = writer.stdout.readline()
                time.sleep(chance.uniform(0, 0.4))
                assert writer.poll() is None, mounted.log()
                mounted.kill()
            finally:
                writer.kill()
            committed = int((first + writer.stdout.read()).split()[-1])
        detach(mounted.path)
        if kill % 2:
            assert dirprio("recover", cache).returncode == 0
        else:
            mount("--disk-cache", cache).stop()
        assert not list(source.glob("*recovered*"))
        with closing(sqlite3.connect(source / "bank")) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            count, last, paid = database.execute(
                "SELECT count(), max(number), sum(amount) FROM history"
            ).fetchone()
            assert committed <= count == last <= committed + 1
            assert database.execute("SELECT sum(balance) FROM accounts").fetchone() == (3 * paid,)
