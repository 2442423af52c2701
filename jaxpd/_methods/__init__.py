"""The three methods, their shared state and their energy."""
