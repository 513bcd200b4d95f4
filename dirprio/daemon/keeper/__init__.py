"""Outliving the daemon: the keeper process, and what one daemon hands to the next. See docs/restarts.md."""
