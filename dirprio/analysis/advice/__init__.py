"""What `advise` searches for: the rules and the cache size that save most source I/O."""
