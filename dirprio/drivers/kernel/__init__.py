"""The default driver: it reads and answers the Linux FUSE protocol itself."""
