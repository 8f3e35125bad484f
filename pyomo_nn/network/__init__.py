"""Trained networks: the graph, its bounds, and the Pyomo block."""
