"""The coupled argmin of a step: one prox, a linear solve, or semismooth Newton."""
