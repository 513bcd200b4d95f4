#!/bin/sh
# Keep a backup from pushing working files out of the cache. Run it with dirprio on PATH:
#
#     PATH=$PWD/bin:$PATH examples/exclude_backup.sh
#
# It reads a working file, then a backup four times the size of the cache, as a job that verifies backups
# would, and shows what is left: first with no rule, then with the backup's directory bypassed.
set -eu

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$scratch/home/work" "$scratch/home/backups"
head -c 1M /dev/urandom >"$scratch/home/work/notes.db"
head -c 16M /dev/urandom >"$scratch/home/backups/monday.tar"

# The kernel's cache is off only so that the second reading reaches dirprio too.
dirprio mount "$scratch/home" --size 4M --kernel-cache off --saved-rules off
trap 'dirprio unmount "$scratch/home" && rm -rf "$scratch"' EXIT
trap 'exit 1' HUP INT TERM

work_then_verify() {
    cksum "$scratch/home/work/notes.db" "$scratch/home/backups/monday.tar" >/dev/null
    dirprio resident "$scratch/home/work" "$scratch/home/backups"
    echo
}

work_then_verify
dirprio add "$scratch/home/backups" --bypass
work_then_verify
