"""What a mount keeps on a local disk, and the writes that it delays."""
