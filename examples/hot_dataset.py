"""Train on a dataset that is larger than the cache, over a network mount.

    python examples/hot_dataset.py [DATASET HOT_DIRECTORY] [--size SIZE]

DATASET is a directory on NFS, sshfs, rclone or the like, and HOT_DIRECTORY the part of it, such as an index,
that must stay cached. Nothing is written there. With no arguments a small local dataset stands in.

Each epoch reads every file once, in a new order. That defeats LRU, which drops a file that this epoch has
yet to read for one that it has finished with. A kept rule holds on to what came first, and so hits as often
as the data fits. The epochs run without that rule, and then with it.

By hand:

    dirprio mount /mnt/nfs/dataset ~/dataset --size 8G --read-only
    dirprio add ~/dataset/index --warm
    dirprio add ~/dataset --keep
"""

import argparse
import os
import random
import tempfile
from pathlib import Path

import dirprio

EPOCHS = 3


def make_dataset(root: Path) -> None:
    for directory, files in (("index", 64), ("samples", 337)):
        (root / directory).mkdir(parents=True)
        for number in range(files):
            (root / directory / f"{number:04}.bin").write_bytes(os.urandom(16 << 10))


def read_epoch(files: list[Path], epoch: int) -> None:
    for path in random.Random(epoch).sample(files, len(files)):
        with open(path, "rb") as file:
            while file.read(1 << 20):
                pass


def run_epochs(dataset: Path, hot: str, mountpoint: Path, size: str, keep: bool) -> None:
    # The kernel's cache is off only so that every read shows in the counters. Leave it on for real work.
    with dirprio.mount(
        dataset, mountpoint, size=size, read_only=True, kernel_cache=False, saved_rules=False
    ) as client:
        files = sorted(path for path in mountpoint.rglob("*") if path.is_file())
        added = client.add(mountpoint / hot, warm=True)
        rest_bytes = sum(path.stat().st_size for path in files) - added["tree_bytes"]
        room_bytes = max(0, added["size_bytes"] - added["tree_bytes"])
        if keep:
            client.add(mountpoint, keep=True)
        share = min(1, room_bytes / max(1, rest_bytes))
        print(f"{'with' if keep else 'without'} --keep; {share:.0%} of the rest fits beside {hot}")
        for epoch in range(1, EPOCHS + 1):
            client.status(reset=True)
            read_epoch(files, epoch)
            status = client.status()
            (index,) = (rule for rule in status["rules"] if not rule["keep"])
            pools = status["pools"]["protected"], status["pools"]["normal"]
            hits = sum(pool["hits"] for pool in pools) - index["hits"]
            misses = sum(pool["misses"] for pool in pools) - index["misses"]
            ratio = hits / max(1, hits + misses)
            print(f"  epoch {epoch}: {index['misses']} misses in {hot}, {ratio:.0%} hits in the rest")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dataset", nargs="?", type=Path)
    parser.add_argument("hot", nargs="?", default="index", metavar="hot_directory")
    parser.add_argument("--size", default="4M", help="of the cache (default: 4M)")
    args = parser.parse_args()
    if os.path.normpath(args.hot) == ".":
        parser.error("the hot directory must be a part of the dataset, not all of it")
    with tempfile.TemporaryDirectory() as scratch:
        if args.dataset is None:
            args.dataset = Path(scratch, "dataset")
            make_dataset(args.dataset)
        mountpoint = Path(scratch, "mount")
        mountpoint.mkdir()
        try:
            for keep in (False, True):
                run_epochs(args.dataset, args.hot, mountpoint, args.size, keep)
        except dirprio.DirprioError as error:
            parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
