"""Staying true to the source."""
