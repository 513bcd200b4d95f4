"""The tree beneath the mount, and all knowledge of what kind of filesystem it is."""
