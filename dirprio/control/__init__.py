"""Starting a mount, and talking to one that runs."""
