"""The transportation problem that separates the sharp family on a simplex (Proposition 7)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.tolerances import ROUNDING


class TransportationProblem:
    """max Σ wᵏⱼ βᵏⱼ over flows β ≥ 0 that ship xⱼ out of each member and zₖ into each piece."""

    def __init__(self, weights: Floats) -> None:
        self.weights = weights
        pieces, members = weights.shape
        out_of = sparse.kron(np.ones((1, pieces)), sparse.eye_array(members))
        into = sparse.kron(sparse.eye_array(pieces), np.ones((1, members)))
        totals, flows = np.zeros(members + pieces), np.zeros(weights.size)
        matrix = sparse.vstack([out_of, into], format="csr")
        self._lp = LinearProgram(matrix, totals, totals, flows, flows + np.inf)

    def prices(self, x: Floats, z: Floats) -> Floats:
        """The dual values of the members' rows: the best α."""
        x, z = np.maximum(x, ROUNDING), np.maximum(z, ROUNDING)
        totals = np.concatenate([x / x.sum(), z / z.sum()])
        self._lp.set_row_bounds(np.arange(len(totals)), totals, totals)
        size = abs(self.weights).max() or 1.0
        prices = self._lp.maximize(self.weights.ravel() / size).duals[: len(x)] * size
        return prices - prices.min()
