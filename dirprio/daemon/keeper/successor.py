"""A daemon that carries on a mount: `successor HANDOVER_FD SOURCE MOUNTPOINT`.

The keeper starts one after a crash, and a daemon turns into one on `dirprio restart`. Before that, it runs
one with DIRPRIO_TRIAL set, which only says by its status whether it could take over.
"""

import logging
import os
import sys

from dirprio.daemon.assembly import run
from dirprio.daemon.keeper.handover import Handover
from dirprio.daemon.serve import become_daemon
from dirprio.errors import DirprioError


def main(fd: int) -> int:
    try:
        handover = Handover.read(fd)
    except DirprioError as error:
        print(error, file=sys.stderr)
        return 1
    if "DIRPRIO_TRIAL" in os.environ:
        return 0
    os.close(fd)
    for inherited in (*handover.descriptors(), handover.link):
        if inherited >= 0:
            os.set_inheritable(inherited, False)
    if (crash := os.environ.pop("DIRPRIO_CRASH", None)) is None:
        handover.restarts += 1
        handover.died_ns = None
    else:
        handover.keeper_pid, keeper_crashes, handover.died_ns = map(int, crash.split())
        handover.restarts += keeper_crashes - handover.keeper_crashes
        handover.crashes += keeper_crashes - handover.keeper_crashes
        handover.keeper_crashes = keeper_crashes
    become_daemon(handover.starter)
    try:
        return run(handover, lambda: None)
    except (DirprioError, OSError) as error:
        logging.getLogger("dirprio").error("cannot carry on the mount: %s", error)
        return 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
