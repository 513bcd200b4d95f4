"""What `simulate` runs: the cache of a mount over a trace, with models of the devices beneath."""
