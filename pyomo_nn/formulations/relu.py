"""The ReLU and its relatives: leaky ReLU, absolute value, clipped ReLU. Their big-M rows.

Every maximum or minimum of two affine functions is of this kind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.ideal_relu import IdealReluFamily
from pyomo_nn.formulations.polyhedra import Domain
from pyomo_nn.programs.tolerances import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Relu:
    """y = base(x) + sign · min(max(t(x), 0), height), with `base` and t = `argument` affine.

    Both are vectors over (x, 1). `pieces` names the disjuncts where t is below the ramp, on it,
    and (if `height` is finite) above it. On the i-th of them, low[i] ≤ t ≤ high[i].

    In the Cayley embedding t splits into one part per piece, t = Σᵢ tᵢ with
    low[i]·zᵢ ≤ tᵢ ≤ high[i]·zᵢ. The part on the ramp can be read off y:

        t₁ = sign · (y − base(x)) − height · z₂,

    which is why no new variable is needed.
    """

    domain: Domain
    output: int
    base: Floats
    sign: float
    argument: Floats
    height: float
    pieces: tuple[int, ...]
    low: Floats
    high: Floats

    @property
    def name(self) -> str:
        base, argument = self.base[:-1], self.argument[:-1]
        if len(self.pieces) == 3:
            return "clipped ReLU"
        if self.sign < 0:
            return "minimum of 2"
        if not np.count_nonzero(self.base):
            return "ReLU"
        slope = (base @ argument) / (argument @ argument)
        if slope != 0 and np.allclose(self.base, slope * self.argument, rtol=NEGLIGIBLE, atol=0):
            return "absolute value" if np.isclose(slope, -0.5) else "leaky ReLU"
        return "maximum of 2"

    @property
    def has_kinks(self) -> bool:
        """Whether each piece has some length and meets the next, as those of a function do."""
        low, high = self.low.tolist(), self.high.tolist()
        return high[:-1] == low[1:] and all(map(float.__lt__, low, high))

    def piece_at(self, x: Floats) -> int:
        """The disjunct that holds at x."""
        t = self.argument[:-1] @ x + self.argument[-1]
        return self.pieces[int(t > 0) + int(t > self.height)]

    def rows(self) -> Floats:
        """The big-M rows: the ranges of t₁, and of the rest t − t₁.

        For y = max(0, f) with l ≤ f ≤ u:   y ≥ 0,   y ≤ u·z₁,   y ≤ f − l·z₀,   y ≥ f.
        """
        t, on_ramp, z = self._vectors()
        rest = t - on_ramp
        return np.array(
            [
                self.low[1] * z[1] - on_ramp,
                on_ramp - self.high[1] * z[1],
                self.low[::2].dot(z[::2]) - rest,
                rest - self.high[::2].dot(z[::2]),
            ]
        )

    def family(self) -> IdealReluFamily:
        """What makes `rows` ideal: no set S of pieces takes more of t than its share of x allows.

            Σ over S of tᵢ  ≤  b·z(S) + max { w·x̃ : x̃ ∈ z(S)·D,  x − x̃ ∈ (1 − z(S))·D }

        for t = w·x + b. With two pieces only S = {1} matters, and this is the paper's ideal
        formulation. With three, t₀ and t₂ are unknown and stand as their bounds; S = {1, 2} is
        the upper family of the clipped ReLU, and S = {2} the lower.
        """
        t, on_ramp, z = self._vectors()
        taken = [(on_ramp, z[1])]
        if len(self.pieces) == 3:
            least_above, most_below = self.low[2] * z[2], self.high[0] * z[0]
            taken += [
                (on_ramp + least_above, z[1] + z[2]),
                (t - most_below, z[1] + z[2]),
                (least_above, z[2]),
                (t - on_ramp - most_below, z[2]),
                (t - on_ramp, z[0] + z[2]),
            ]
        parts, shares = map(np.array, zip(*taken, strict=True))
        return IdealReluFamily(
            self.domain, self.argument[:-1], parts - self.argument[-1] * shares, shares
        )

    def _vectors(self) -> tuple[Floats, Floats, Floats]:
        """t, t₁, and the indicator of each piece, as vectors over (x, z, 1)."""
        size, count = self.domain.size, len(self.pieces)
        vectors = np.zeros((2 + count, size + count + 1))
        t, on_ramp, z = vectors[0], vectors[1], vectors[2:]
        for i, piece in enumerate(self.pieces):
            z[i, size + piece] = 1
        t[:size], t[-1] = self.argument[:-1], self.argument[-1]
        on_ramp[:size], on_ramp[-1] = -self.sign * self.base[:-1], -self.sign * self.base[-1]
        on_ramp[self.output] = self.sign
        if count == 3:
            on_ramp -= self.height * z[2]
        return t, on_ramp, z
