"""The maximum, or minimum, of three or more affine functions: max pooling and maxout."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.programs.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Maximum:
    """sign · y = max over k of fₖ(x) = slopes[k] · x + offsets[k]; disjunct k is where fₖ wins."""

    domain: Domain
    output: int
    sign: float
    slopes: Floats
    offsets: Floats

    @property
    def name(self) -> str:
        return f"{'maximum' if self.sign > 0 else 'minimum'} of {len(self.offsets)}"

    def piece_at(self, x: Floats) -> int:
        """The disjunct that holds at x."""
        return int((self.slopes @ x + self.offsets).argmax())

    def winning(self, piece: int) -> Rows:
        """Where f[piece] is at least every other piece."""
        others = np.arange(len(self.offsets)) != piece
        lead = self.slopes[piece] - self.slopes[others]
        return Rows(lead, self.offsets[others] - self.offsets[piece], np.full(len(lead), np.inf))

    def rows(self) -> Floats:
        """The big-M rows. For each piece l:

            fₗ(x) + Σₖ N⁻[l, k]·zₖ  ≤  y  ≤  fₗ(x) + Σₖ N⁺[l, k]·zₖ.

        On intervals and simplices, N⁻ = 0 and N⁺[l, k] is the largest fₖ − fₗ on the domain.
        On a polytope, they are the least and the largest fₖ − fₗ where fₖ wins.
        """
        count = len(self.offsets)
        most, least = np.zeros((count, count)), np.zeros((count, count))
        for k in range(count):
            lead, head_start = self.slopes[k] - self.slopes, self.offsets[k] - self.offsets
            if len(self.domain.rows):
                region = Region(self.domain, self.winning(k))
                most[:, k] = region.maximum(lead) + head_start
                least[:, k] = np.maximum(head_start - region.maximum(-lead), 0)
            else:
                most[:, k] = self.domain.maximum(lead) + head_start
        least[least <= ROUNDING * most] = 0
        excess = -self.slopes  # y − fₗ(x), without its constant
        excess[:, self.output] = self.sign
        offsets = self.offsets[:, None]
        above = np.hstack([excess, -most, -offsets])
        below = np.hstack([-excess, least, offsets])
        return np.vstack([above, below, self._output_rows()])

    def without_regions(self) -> LinearDisjunction:
        """y = fₖ(x) anywhere on the domain. Its Cayley embedding is the sharp family's source."""
        low, high = self.piece_ranges()
        domain, y = self.domain, self.output
        lower, upper = domain.lower.copy(), domain.upper.copy()
        lower[y], upper[y] = sorted([self.sign * low.min(), self.sign * high.max()])
        excess = -self.slopes
        excess[:, y] = self.sign
        graphs = Rows(excess, self.offsets, self.offsets)
        pieces = tuple(graphs[np.array([k])] for k in range(len(graphs)))
        return LinearDisjunction(Domain(lower, upper, domain.simplices, domain.rows), pieces)

    def piece_ranges(self) -> tuple[Floats, Floats]:
        maximum = self.domain.maximum
        return self.offsets - maximum(-self.slopes), self.offsets + maximum(self.slopes)

    def _output_rows(self) -> Floats:
        """y ≤ Σₖ min(U, largest fₖ)·zₖ, if y's own bound U cuts anything off."""
        size = self.domain.size
        ceiling = (self.domain.upper if self.sign > 0 else -self.domain.lower)[self.output]
        high = self.piece_ranges()[1]
        row = np.zeros((int(high.min() < ceiling < high.max()), size + len(high) + 1))
        row[:, self.output], row[:, size:-1] = self.sign, -np.minimum(high, ceiling)
        return row
