"""Pyomo's expressions as coefficients, values and ranges."""
