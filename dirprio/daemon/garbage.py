"""Collecting cyclic garbage in a thread of its own.

Python would do it in whichever thread allocates. Those that send invalidations have a descriptor table of
their own, so a file that was finalized there would stay open.
"""

import gc
import itertools
import threading
import time

_PAUSE_SECONDS = 0.25
_YOUNG_OBJECTS = 50_000
_YOUNG_PER_MIDDLE, _YOUNG_PER_FULL = 20, 2000  # a full collection visits every inode and block


def collect_in_background() -> None:
    gc.freeze()
    gc.disable()
    threading.Thread(target=_collect, name="garbage", daemon=True).start()


def _collect() -> None:
    for count in itertools.count(1):
        while gc.get_count()[0] < _YOUNG_OBJECTS:
            time.sleep(_PAUSE_SECONDS)
        gc.collect((count % _YOUNG_PER_MIDDLE == 0) + (count % _YOUNG_PER_FULL == 0))
