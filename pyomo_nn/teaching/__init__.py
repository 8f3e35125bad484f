"""One small disjunction under the lens: its rows in words, and its guarantees checked."""

from pyomo_nn.teaching.certificate import certify
from pyomo_nn.teaching.explanation import explain

__all__ = ["certify", "explain"]
