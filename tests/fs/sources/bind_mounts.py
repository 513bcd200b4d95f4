import contextlib
import subprocess


@contextlib.contextmanager
def bound(what, where, options="rw"):
    subprocess.run(["mount", "--bind", "-o", options, what, where], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", where], check=True)
