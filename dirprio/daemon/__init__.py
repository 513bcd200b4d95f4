"""One mount's process: its assembly, the control socket's server, and the commands."""
