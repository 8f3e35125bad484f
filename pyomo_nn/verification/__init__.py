"""Does any input make a network's outputs meet a condition? Bounds, a search, splits, a MIP."""

from pyomo_nn.verification.decide import Verdict, verify
from pyomo_nn.verification.instances import verify_batch

__all__ = ["Verdict", "verify", "verify_batch"]
