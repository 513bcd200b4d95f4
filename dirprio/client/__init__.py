"""Starting, finding, asking and ending a mount from outside."""
