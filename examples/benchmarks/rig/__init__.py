"""The slow disk, the cgroups, the contestants and the jobs that every benchmark shares."""
