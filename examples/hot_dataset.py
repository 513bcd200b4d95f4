"""Keep the hot part of a dataset cached over a network mount.

    python examples/hot_dataset.py [DATASET HOT_DIRECTORY] [--size SIZE]

DATASET is a directory on NFS, sshfs, rclone or the like, and HOT_DIRECTORY the part of it, such as an index,
that is read again and again. Nothing is written there. With no arguments a small local dataset stands in.
Each epoch reads every file once, which is the pattern that defeats LRU: only the rule keeps anything.

By hand:

    dirprio mount /mnt/nfs/dataset ~/dataset --size 8G --read-only
    dirprio add ~/dataset/index --warm
"""

import argparse
import os
import tempfile
from pathlib import Path

import dirprio

EPOCHS = 3


def make_dataset(root: Path) -> None:
    for directory, files, file_bytes in (("index", 16, 64 << 10), ("shards", 12, 1 << 20)):
        (root / directory).mkdir(parents=True)
        for number in range(files):
            (root / directory / f"{number:04}.bin").write_bytes(os.urandom(file_bytes))


def read_everything(root: Path) -> None:
    for path in sorted(root.rglob("*")):
        if path.is_file():
            with open(path, "rb") as file:
                while file.read(1 << 20):
                    pass


def run_epochs(dataset: Path, hot: str, mountpoint: Path, size: str) -> None:
    # The kernel's cache is off only so that every read shows in the counters. Leave it on for real work.
    with dirprio.mount(
        dataset, mountpoint, size=size, read_only=True, kernel_cache=False, saved_rules=False
    ) as client:
        warmed = client.add(mountpoint / hot, warm=True)["warmed"]
        print(f"warmed {warmed['bytes'] >> 10} of {warmed['total_bytes'] >> 10} KiB of {hot}")
        for epoch in range(1, EPOCHS + 1):
            before = client.status()["pools"]
            read_everything(mountpoint)
            after = client.status()["pools"]
            hot_misses = after["protected"]["misses"] - before["protected"]["misses"]
            other_misses = after["normal"]["misses"] - before["normal"]["misses"]
            print(f"epoch {epoch}: {hot_misses} misses in {hot}, {other_misses} in the rest")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dataset", nargs="?", type=Path)
    parser.add_argument("hot", nargs="?", default="index", metavar="hot_directory")
    parser.add_argument("--size", default="4M", help="of the cache (default: 4M)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.dataset is None:
            args.dataset = Path(scratch, "dataset")
            make_dataset(args.dataset)
        mountpoint = Path(scratch, "mount")
        mountpoint.mkdir()
        try:
            run_epochs(args.dataset, args.hot, mountpoint, args.size)
        except dirprio.DirprioError as error:
            parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
