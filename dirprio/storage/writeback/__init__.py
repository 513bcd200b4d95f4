"""Delayed writes, their journal, and recovery from it."""
