"""Pytree and array tools that every layer uses. They know nothing of optimisation."""
