"""Public QPs and LPs, by one judge: `python -m benchmarks.public FOLDER`."""
