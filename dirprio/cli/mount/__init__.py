"""Commands that start, end, check and repair a mount."""
