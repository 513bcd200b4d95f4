"""The guest under QEMU: booted once, saved with its memory, and resumed from there for each run.

It has no network card. Commands and their output go over the second serial port.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import guest_disk

_QEMU = "qemu-system-x86_64"
_HARDWARE = [
    "-accel",
    "tcg",
    "-smp",
    "1",
    "-m",
    "1024",
    "-nic",
    "none",
    "-display",
    "none",
    "-vga",
    "none",
    "-no-reboot",
]
_KERNEL_ARGUMENTS = "console=ttyS0 quiet panic=-1 mitigations=off nokaslr init_on_alloc=0"
_BOOT_SECONDS = 900


def prepared():
    """The folder of a guest that is ready to resume. It is built if its recipe or QEMU has changed."""
    recipe = [
        guest_disk.PACKAGES,
        _HARDWARE,
        _KERNEL_ARGUMENTS,
        subprocess.check_output([_QEMU, "--version"]),
    ]
    recipe += [path.read_bytes() for path in sorted(guest_disk.FILES.iterdir())]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dirprio")
    folder = cache / f"guest-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "disk").exists():
            print(f"Building the guest in {folder}; this takes minutes, once.", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=folder) as work:
                guest_disk.build(Path(work))
                for name in ("kernel", "initrd", "disk"):
                    shutil.move(Path(work, name), folder / name)
        if not (folder / "memory").exists():
            print("Booting the guest, once.", file=sys.stderr)
            _boot_and_save(folder)
    return folder


def run(folder, job, packages, command, limit_seconds):
    """Resume the guest, run a shell command, pass its output on, and return its exit status.

    The guest has the folder `job` at /job and `packages` at /opt/packages. Nothing else that it writes lasts.
    """
    mount = "mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000"
    steps = [
        f"date -s @{int(time.time())} >/dev/null",
        "mkdir /job /opt/packages",
        f"{mount} job /job",
        f"{mount},ro,cache=loose packages /opt/packages",
        command,
    ]
    resume = ["-snapshot", "-incoming", f"exec:cat {shlex.quote(str(folder / 'memory'))}"]
    with _started(folder, job, packages, resume, limit_seconds) as (qemu, ask):
        while ask("query-status")["status"] != "running":
            time.sleep(0.1)
        qemu.stdin.write(f'({" && ".join(steps)}; echo "guest-exit $?") 2>&1 | cat\n'.encode())
        for line in iter(qemu.stdout.readline, b""):
            ending = re.fullmatch(rb"(.*)guest-exit (\d+)\n", line)
            sys.stdout.buffer.write(ending[1] if ending else line)
            sys.stdout.flush()
            if ending:
                return int(ending[2])
    raise SystemExit(f"the guest ended, or took over {limit_seconds} s. Its console:\n{_console(job)}")


def _boot_and_save(folder):
    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch)
        with _started(folder, job, job, [], _BOOT_SECONDS) as (qemu, ask):
            if b"guest-ready\n" not in iter(qemu.stdout.readline, b""):
                raise SystemExit(f"the guest did not boot. Its console:\n{_console(job)}")
            ask("migrate", uri=f"exec:cat >{shlex.quote(str(folder / 'memory.part'))}")
            while (status := ask("query-migrate")["status"]) != "completed":
                if status == "failed":
                    raise SystemExit("QEMU could not save the guest's memory")
                time.sleep(0.2)
            ask("quit")
            qemu.wait()
    (folder / "memory.part").rename(folder / "memory")


@contextlib.contextmanager
def _started(folder, job, packages, options, limit_seconds):
    """QEMU's process, and a function that sends its monitor a command."""
    ours, theirs = socket.socketpair()
    command = [
        *("nice", _QEMU, *_HARDWARE, *options),
        *("-kernel", folder / "kernel", "-initrd", folder / "initrd", "-append", _KERNEL_ARGUMENTS),
        *("-drive", f"file={folder / 'disk'},format=raw,if=virtio,cache=unsafe"),
        *("-virtfs", f"local,path={job},mount_tag=job,security_model=none"),
        *("-virtfs", f"local,path={packages},mount_tag=packages,security_model=none,readonly=on"),
        *("-serial", f"file:{job / 'console'}", "-serial", "stdio"),
        *("-chardev", f"socket,id=monitor,fd={theirs.fileno()}", "-mon", "monitor,mode=control"),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, pass_fds=[theirs.fileno()], **pipes) as qemu, ours.makefile() as replies:
        theirs.close()

        def ask(name, **arguments):
            ours.sendall(json.dumps({"execute": name, "arguments": arguments}).encode())
            for reply in map(json.loads, replies):
                if "return" in reply:
                    return reply["return"]
                if "error" in reply:
                    raise SystemExit(f"QEMU refused {name}: {reply['error']['desc']}")
            raise SystemExit("QEMU has ended")

        timer = threading.Timer(limit_seconds, qemu.kill)
        timer.start()
        try:
            ask("qmp_capabilities")
            yield qemu, ask
        finally:
            timer.cancel()
            qemu.kill()


def _console(job):
    return (job / "console").read_text(errors="replace")[-4000:]
