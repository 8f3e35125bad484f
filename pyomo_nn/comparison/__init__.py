"""Several transformations side by side, on one model or on many."""

from pyomo_nn.comparison.measure import compare
from pyomo_nn.comparison.sweep import compare_batch

__all__ = ["compare", "compare_batch"]
