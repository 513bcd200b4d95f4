"""The output of `strace -f -y`, which gives no offsets: they are worked out as the kernel keeps them."""
