"""The fusepy driver: it mounts through libfuse 2."""
