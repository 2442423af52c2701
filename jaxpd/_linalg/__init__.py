"""Linear solvers for Newton's matrix, behind one protocol: analyse, factor and solve."""
