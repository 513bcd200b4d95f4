"""`bin/test --guest`: runs this checkout in a Debian guest, which has NFS, systemd and cgroup v2."""

import argparse
import compileall
import shlex
import shutil
import signal
import sys
import sysconfig
import tempfile
from pathlib import Path

import guest_machine

CHECKOUT = Path(__file__).parents[2]
_COPIED = ["dirprio", "examples/systemd", "tests/guest"]


def main():
    parser = argparse.ArgumentParser(
        prog="bin/test --guest",
        description=__doc__,
        epilog="Other arguments go to pytest in the guest: -k 'locks and v3', or check_systemd.py.",
        allow_abbrev=False,
    )
    parser.add_argument("--script", type=Path, help="run this .sh or .py file as root, instead of the checks")
    parser.add_argument("--limit", type=int, default=3600, metavar="SECONDS", help="then end the guest")
    args, others = parser.parse_known_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that QEMU is ended too
    guest = guest_machine.prepared()
    with tempfile.TemporaryDirectory(prefix="dirprio-guest-") as scratch:
        job = Path(scratch)
        _pack_checkout(job)
        if args.script:
            shutil.copy(args.script, job / "script")
            command = ["python3" if args.script.suffix == ".py" else "bash", "/job/script", *others]
        else:
            command = ["python3", "-m", "pytest", *others]
        version = sysconfig.get_python_version()
        entry = "tar --warning=no-timestamp -xf /job/checkout.tar -C /opt && "
        entry += shlex.join(["/opt/dirprio/tests/guest/enter", version, *command])
        return guest_machine.run(guest, job, sysconfig.get_path("purelib"), entry, args.limit)


def _pack_checkout(job):
    """Compiled here, since Python is some 25 times slower in the guest."""
    copy = job / "dirprio"
    for name in _COPIED:
        shutil.copytree(CHECKOUT / name, copy / name)
    compileall.compile_dir(copy / "dirprio", ddir="/opt/dirprio/dirprio", quiet=1)
    shutil.make_archive(job / "checkout", "tar", job, "dirprio")


if __name__ == "__main__":
    sys.exit(main())
