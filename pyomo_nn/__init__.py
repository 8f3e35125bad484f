"""Strong reformulations for Pyomo.GDP, and trained neural networks as blocks of disjunctions."""

from pyomo_nn.network.graph import Network

__all__ = ["Network"]
