"""Equilibration and the data's magnitudes, computed once and passed down."""
