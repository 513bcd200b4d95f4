"""The inode table."""
