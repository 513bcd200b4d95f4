"""What is done for rules: warming, page locks, the memory budget and saved rules."""
