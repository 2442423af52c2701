"""jaxpd against its peers, to one accuracy by one judge: `python -m benchmarks.speed`."""
