"""A small GDP under the lens: its rows in words, its guarantees checked, and its search."""

from pyomo_nn.teaching.certificate import certify
from pyomo_nn.teaching.explanation import explain

__all__ = ["certify", "explain"]
