"""Linear optimisation over one disjunct: the inner problem behind every z coefficient."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.formulations.polyhedra import Domain, Rows, rounding
from pyomo_nn.programs.lp import LinearProgram, box_maximum
from pyomo_nn.programs.scaling import power_of_two
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, LAST_DIGITS, ROUNDING

_KNAPSACK_LIMIT = 50  # with more variables, trying every multiplier is slower than an LP


class Region:
    """The points of `domain` that meet `rows`."""

    def __init__(self, domain: Domain, rows: Rows) -> None:
        self.domain = domain
        self.rows = rows + domain.rows
        self._needs_lp = len(self.rows) > 1 or (
            len(self.rows) == 1 and (bool(domain.simplices) or domain.size > _KNAPSACK_LIMIT)
        )

    def is_empty(self, by_lp: bool = True) -> bool:
        """True only with a proof: from one row alone, or else `by_lp`."""
        domain = self.domain
        rows = self.rows.widened(EMPTY_MARGIN * (abs(self.rows.matrix) @ domain.reach))
        too_low = domain.maximum(rows.matrix) < rows.lower
        too_high = -domain.maximum(-rows.matrix) > rows.upper
        if (too_low | too_high | (rows.lower > rows.upper)).any():
            return True
        if self._needs_lp and self._folded is not None:
            return False
        nothing = np.zeros(domain.size)
        if not (by_lp and self._needs_lp) or self._lp.upper_bound(nothing) > -np.inf:
            return False
        return self._scaled_lp(rows).upper_bound(nothing) == -np.inf

    def maximum(self, directions: Floats) -> Floats:
        """For each row c of `directions`, max c·x: never below the truth, and finite."""
        if self._needs_lp:
            folded = self._folded
            return self._by_lps(directions) if folded is None else folded.maximum(directions)
        if len(self.rows):
            return self._knapsack(directions)
        return self.domain.maximum(directions)

    def maximize(self, direction: Floats) -> tuple[float, Floats]:
        """max direction·x as in `maximum`, and a point that about attains it."""
        scaled = direction * self._widths
        size = abs(scaled).max(initial=0.0) or 1.0
        solution = self._lp.maximize(scaled / size)
        bound = self._lp.upper_bound(scaled / size, solution, padded=False) * size
        if bound == -np.inf:
            bound = float(self.domain.maximum(direction))
        return bound, solution.point * self._widths

    def implies(self, rows: Rows, slack: Floats | float = 0.0) -> Mask:
        """Which of `rows` hold all over this region, up to rounding and `slack`."""
        matrix, bound, origin = rows.one_sided()
        tolerance = slack + rounding(abs(rows.matrix) @ self.domain.reach)
        bound = bound + tolerance[origin]
        open_sides = np.flatnonzero(self.domain.maximum(matrix) > bound)
        implied = np.ones(len(rows), dtype=bool)
        if len(open_sides):
            broken = open_sides[self.maximum(matrix[open_sides]) > bound[open_sides]]
            implied[origin[broken]] = False
        return implied

    def _by_lps(self, directions: Floats) -> Floats:
        """No LP is needed where the rows cannot lower the domain's own maximum.

        So it is if they do not mention the direction's variables, or if an earlier LP's point
        already attains that maximum. A disjunct's rows mostly meet few variables of another's.
        """
        domain = self.domain
        bounds = domain.maximum(directions)
        shared = directions * (self.rows.matrix.any(axis=0) | ~domain.intervals)
        attained = domain.maximum(shared) - ROUNDING * (abs(shared) @ (domain.upper - domain.lower))
        waiting = np.count_nonzero(shared, axis=1) > 0
        for i, direction in enumerate(directions):
            if waiting[i]:
                bounds[i], point = self.maximize(direction)
                # The point of an LP that failed is no witness.
                if abs(direction @ point - bounds[i]) <= ROUNDING * (abs(direction) @ domain.reach):
                    waiting &= shared @ point < attained
        return bounds

    def _knapsack(self, directions: Floats) -> Floats:
        """Over a box and one row l ≤ a·x ≤ u, by duality:

            max c·x = min over λ of  max over the box of (c − λa)·x  +  λu (or λl if λ < 0).

        The function of λ is convex with its corners at 0 and at the ratios cᵢ/aᵢ.
        """
        row, low, high = self.rows.matrix[0], self.rows.lower[0], self.rows.upper[0]
        used = row != 0
        multipliers = np.zeros((len(directions), used.sum() + 1))
        multipliers[:, 1:] = directions[:, used] / row[used]
        side = np.where(multipliers > 0, high, np.where(multipliers < 0, low, 0.0))
        reduced = directions[:, None, :] - multipliers[:, :, None] * row
        bounds = box_maximum(reduced, self.domain.lower, self.domain.upper) + multipliers * side
        # A huge multiplier cancels digits; pay for that where it is more than rounding.
        reach = self.domain.reach
        error = LAST_DIGITS * abs(multipliers) * (abs(row) @ reach)
        bounds += np.where(error > ROUNDING * (abs(directions) @ reach)[:, None], error, 0)
        return bounds.min(axis=1)

    @cached_property
    def _folded(self) -> Region | None:
        """With the rows of one variable as bounds, if that shows a point and leaves one row."""
        domain, rows = self.domain, self.rows[~self.rows.vacuous]
        single = np.count_nonzero(rows.matrix, axis=1) == 1
        if domain.simplices or domain.size > _KNAPSACK_LIMIT or len(rows) - single.sum() > 1:
            return None
        row, column = np.nonzero(rows.matrix * single[:, None])
        ends = np.array([rows.lower[row], rows.upper[row]]) / rows.matrix[row, column]
        low, high = np.where(rows.matrix[row, column] > 0, ends, ends[::-1])
        lower, upper = domain.lower.copy(), domain.upper.copy()
        np.maximum.at(lower, column, low)
        np.minimum.at(upper, column, high)
        if (lower > upper).any():
            return None
        rest, box = rows[~single], Domain.box(lower, upper)
        meets = (box.maximum(rest.matrix) >= rest.lower) & (
            -box.maximum(-rest.matrix) <= rest.upper
        )
        return Region(box, rest) if meets.all() else None

    @cached_property
    def _widths(self) -> Floats:
        """Column scales. Powers of two, so that scaling rounds nothing."""
        return power_of_two(self.domain.upper - self.domain.lower)

    @cached_property
    def _lp(self) -> LinearProgram:
        return self._scaled_lp(self.rows)

    def _scaled_lp(self, rows: Rows) -> LinearProgram:
        domain, widths = self.domain, self._widths
        rows = rows + domain.simplex_rows()
        matrix = rows.matrix * widths
        sizes = power_of_two(abs(matrix).max(axis=1, initial=0.0))
        return LinearProgram(
            matrix / sizes[:, None],
            rows.lower / sizes,
            rows.upper / sizes,
            domain.lower / widths,
            domain.upper / widths,
        )
