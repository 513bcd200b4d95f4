"""Traces that are tables: one parser, and for each format the meaning of its columns."""
