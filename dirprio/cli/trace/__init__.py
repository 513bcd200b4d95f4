"""Commands that record and study traces."""
