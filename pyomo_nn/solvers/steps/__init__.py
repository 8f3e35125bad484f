"""The steps of a solve, a file each. `solvers/solve.py` puts them in order."""
