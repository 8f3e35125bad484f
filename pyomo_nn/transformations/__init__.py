"""Pyomo disjunctions to arrays, rows back to Pyomo, and the plugins."""
