"""Workloads generated from the statistics that three papers publish. papers.py runs them.

Each function's docstring separates what its paper states from what had to be assumed.
"""

import itertools
import random
from collections import deque
from collections.abc import Iterator

Request = tuple[str, int, int]  # "read" or "write", offset, length

PAGE_BYTES = 2048
TRACK_BYTES = 17 * 1024
CYLINDER_BYTES = 19 * TRACK_BYTES

# (sectors, runs): the workstation paper's table 2, with each of its ranges taken at its mean
_RUNS = [(1, 1415), (2, 335), (3, 132), (4, 41), (5, 31), (7, 11), (8, 34), (13, 8), (24, 9), (52, 8)]
_RUNS += [(92, 2), (273, 3), (402, 1)]


def workstation() -> Iterator[Request]:
    """Stated: 5,290 one-sector requests on a 66 MB disk, the run lengths, 12 % writes, 30 % re-references;
    four in five lone sectors are inodes or directories; runs over half a track are programs.

    Assumed: those lone sectors are 200 of the disk's first 1,024; programs are read once; the remaining
    re-references repeat a short run; a new run lies anywhere; short runs are equally likely to be writes.
    """
    rng = random.Random(1)
    lengths = [sectors for sectors, count in _RUNS for _ in range(count)]
    rng.shuffle(lengths)
    short = sum(sectors for sectors in lengths if sectors <= 17)
    metadata = rng.sample(range(1024), 200)
    metadata_requests = 0.8 * lengths.count(1)
    repeat_share = (0.3 * sum(lengths) - (metadata_requests - len(metadata))) / (short - metadata_requests)
    earlier: dict[int, list[int]] = {sectors: [] for sectors in lengths}
    for sectors in lengths:
        is_short = sectors <= 17
        if sectors == 1 and rng.random() < 0.8:
            first = rng.choice(metadata)
        elif is_short and earlier[sectors] and rng.random() < repeat_share:
            first = rng.choice(earlier[sectors])
        else:
            first = rng.randrange(1024, 7 * 573 * 34 - sectors)
            earlier[sectors].append(first)
        op = "write" if is_short and rng.random() < 0.12 * sum(lengths) / short else "read"
        for sector in range(first, first + sectors):
            yield op, sector * 512, 512


def messiah_random(count: int, database_bytes: int) -> Iterator[Request]:
    """Pattern A. Stated: requests of one 2 KB page. Worked out from the controller loads in table 4.2: two
    requests in five hit a small cache of pages, and about three in four a small cache of tracks.

    Assumed: those are to one of the last 8 pages or to its track; the rest fall anywhere in the database;
    one request in ten is a write.
    """
    rng = random.Random(2)
    recent = deque([0], maxlen=8)
    for _ in range(count):
        kind, offset = rng.random(), rng.choice(recent)
        if kind >= 0.41:
            track = offset // TRACK_BYTES if kind < 0.78 else rng.randrange(database_bytes // TRACK_BYTES)
            offset = track * TRACK_BYTES + rng.randrange(8) * PAGE_BYTES
            recent.append(offset)
        yield "write" if rng.random() < 0.1 else "read", offset, PAGE_BYTES


def messiah_sequential(count: int) -> Iterator[Request]:
    """Pattern D. Stated: nearly sequential, no page used twice, yet no faster than pattern A on a plain disk.

    Assumed, to account for that: three files 20 cylinders apart, taken in random turn; one is being written.
    """
    rng = random.Random(3)
    files = [itertools.count(number * 20 * CYLINDER_BYTES, PAGE_BYTES) for number in range(3)]
    for _ in range(count):
        number = rng.randrange(3)
        yield "write" if number == 1 else "read", next(files[number]), PAGE_BYTES


def database(count: int, accounts: int) -> Iterator[Request]:
    """Stated: 2 KB requests; 37 % write the log, 36 % read and 24 % write accounts and history, 3 % go to
    tellers and branches; five in six log writes hit a 4 KB block.
    TPC-B's accounts are 100 bytes each, and are drawn evenly.

    Assumed: each log page is written three times; of the 36 reads, 22 are of accounts, each written back
    later, and 14 of an index with 12 bytes an account; the other 2 writes append history.
    """
    rng = random.Random(4)
    region_pages = 1 << 20
    log = (page for page in itertools.count() for _ in range(3))
    history = itertools.count(region_pages)
    unwritten: deque[int] = deque()
    kinds = {"log": 37, "account": 22, "index": 14, "update": 22, "history": 2, "teller": 3}
    for kind in rng.choices(list(kinds), list(kinds.values()), k=count):
        if kind == "log":
            op, page = "write", next(log)
        elif kind == "history":
            op, page = "write", next(history)
        elif kind == "update" and unwritten:
            op, page = "write", unwritten.popleft()
        elif kind == "index":
            op, page = "read", 2 * region_pages + rng.randrange(accounts * 12 // PAGE_BYTES)
        elif kind == "teller":
            op, page = rng.choice(["read", "write", "write"]), 3 * region_pages + rng.randrange(16)
        else:
            op, page = "read", 4 * region_pages + rng.randrange(accounts * 100 // PAGE_BYTES)
            unwritten.append(page)
        yield op, page * PAGE_BYTES, PAGE_BYTES
