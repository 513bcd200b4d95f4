"""Programs' open files and their locks, on a mount that follows opens."""
