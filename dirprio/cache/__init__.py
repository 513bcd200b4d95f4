"""Replacement decisions with no I/O, clock or FUSE, shared by the mount and the simulator."""
