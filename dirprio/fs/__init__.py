"""The inode-based filesystem that both drivers translate to."""
