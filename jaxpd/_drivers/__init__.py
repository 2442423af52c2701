"""Loops over the methods: `run`, `solve`, `path` and `sweep`."""
