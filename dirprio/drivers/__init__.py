"""Translation between FUSE and the filesystem."""
