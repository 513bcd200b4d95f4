"""Where bytes are kept: the source tree, the disk tier, read-ahead and write-back."""
