"""Benchmarks, and the competing methods that they run."""
