"""Benchmarks of dirprio beside its peers. docs/benchmarks.md describes the method."""
