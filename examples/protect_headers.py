"""Keep a project's headers cached through a build that reads other things too.

    python examples/protect_headers.py

It makes a small C project whose every object also takes the checksum of an asset as large as the cache,
and builds it twice through a mount: with no rule, and with `include` protected. Needs make and cc.

By hand, in a project of your own:

    dirprio mount . --size 1G && cd "$PWD"
    dirprio add include --warm
    make
"""

import os
import subprocess
import tempfile
from pathlib import Path

import dirprio

CACHE_BYTES = 2 << 20
HEADERS = 30
UNITS = 5

MAKEFILE = """\
all: $(patsubst %.c,%.o,$(wildcard *.c))
%.o: %.c
\t$(CC) -Iinclude -DASSET_SUM=$$(cksum < assets/$*.bin | cut -d' ' -f1) -c $< -o $@
"""


def make_project(root: Path) -> None:
    (root / "include").mkdir(parents=True)
    (root / "assets").mkdir()
    (root / "Makefile").write_text(MAKEFILE)
    for header in range(HEADERS):
        declarations = (f"int function_{header}_{number}(int argument);\n" for number in range(300))
        (root / f"include/header{header}.h").write_text("".join(declarations))
    includes = "".join(f'#include "header{header}.h"\n' for header in range(HEADERS))
    for unit in range(UNITS):
        (root / f"unit{unit}.c").write_text(f"{includes}unsigned long sum{unit} = ASSET_SUM;\n")
        (root / f"assets/unit{unit}.bin").write_bytes(os.urandom(CACHE_BYTES))


def header_bytes_read(project: Path, *, protect: bool) -> int:
    """Build, and return what was read from the source beyond one pass over the other inputs."""
    once_bytes = sum(path.stat().st_size for path in (project / "Makefile", *project.glob("**/unit*.[cb]*")))
    # A machine with memory to spare would hide the difference in the kernel's own cache, so that is off.
    with dirprio.mount(project, size=CACHE_BYTES, kernel_cache=False, saved_rules=False) as client:
        if protect:
            client.add(project / "include")
        subprocess.run(["make", "--silent", "--always-make", "-C", project], check=True)
        return client.status()["source"]["read_bytes"] - once_bytes


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        project = Path(scratch, "project")
        make_project(project)
        for title, protect in (("no rule", False), ("include protected", True)):
            print(
                f"{title}: {header_bytes_read(project, protect=protect) >> 10} KiB of headers from the source"
            )


if __name__ == "__main__":
    main()
