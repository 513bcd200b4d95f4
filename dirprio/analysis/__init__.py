"""Traces: reading them, describing them, simulating caches over them and giving advice."""
