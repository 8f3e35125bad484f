"""Where a network's inputs lie: a box, in which one-hot groups make simplices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.maps import Matrix
from pyomo_nn.network.pieces import Interval
from pyomo_nn.programs.lp import EPSILON


@dataclass(frozen=True)
class Domain:
    """lower ≤ x ≤ upper, and Σ x[group] = 1 for each of the disjoint `groups`."""

    lower: Floats
    upper: Floats
    groups: Sequence[Indices] = ()

    @property
    def box(self) -> Interval:
        return Interval(self.lower, self.upper)

    def maximum(self, objectives: Matrix) -> Floats:
        """An upper bound on c · x for each column c, which is exact up to rounding."""
        width, sizes = self.upper - self.lower, abs(objectives)
        gains = (objectives + sizes) / 2
        result = objectives.T @ self.lower + gains.T @ width
        if self.groups and sparse.issparse(objectives):
            objectives = sparse.csr_array(objectives)
        for group in self.groups:
            free = group[width[group] > 0]
            if len(free):
                # All that the lower bounds leave of the unit goes to the best member.
                part = sparse.csr_array(objectives[free]).toarray()
                by_simplex = (1 - self.lower[group].sum()) * part.max(axis=0)
                result += np.minimum(by_simplex - width[free] @ np.maximum(part, 0), 0)
        return result + 4 * (len(width) + 2) * EPSILON * (sizes.T @ self.box.reach)
