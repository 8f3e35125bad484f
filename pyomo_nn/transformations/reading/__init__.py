"""Pyomo to arrays."""
