"""The three uses at sizes that fill a GPU. Run `python -m benchmarks.gpu`."""
