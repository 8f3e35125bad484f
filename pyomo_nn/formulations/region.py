"""Linear optimisation over one disjunct: the inner problem behind every z coefficient."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn._work import Work, spend
from pyomo_nn.formulations.polyhedra import Domain, Rows, Terms, rounding
from pyomo_nn.programs.lp import LinearProgram, box_maximum
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.scaling import power_of_two
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, LAST_DIGITS, LEAST_SCALE, NOISE, ROUNDING

_KNAPSACK_LIMIT = 50**2  # rows × terms²; with more, trying every multiplier is slower than an LP
_FEW_LPS = 8  # cost no more than the intervals that might save them
_WIDE = 1000  # variables that make an LP take as long as one more small one
_PATIENCE = 3  # LPs that gain nothing over intervals, less those that do: then the rest are skipped
_LP_WORK = 0.1  # for one call of `maximum`: some two hundred small LPs
_DIGITS = 9  # of a round number, as a modeller would type it


def _are_knapsacks(terms: Terms) -> bool:
    """Whether the rows are short, and share no variable."""
    lengths = terms.lengths
    is_short = np.count_nonzero(lengths) * lengths.max(initial=0) ** 2 <= _KNAPSACK_LIMIT
    return bool(is_short) and len(set(terms.column.tolist())) == len(terms.column)


class Region:
    """The points of `domain` that meet `rows`. A `rough` one spends no LP on big M or pruning."""

    def __init__(self, domain: Domain, rows: Rows, rough: bool = False) -> None:
        self.domain, self._rough = domain, rough
        self.rows = rows + domain.rows
        self._terms = Terms.of(self.rows.matrix)
        self._needs_lp = bool(
            len(self.rows) and (domain.simplices or not _are_knapsacks(self._terms))
        )

    def is_empty(self, by_lp: bool = True) -> bool:
        """True only with a proof: from one row alone, or else `by_lp`."""
        domain, terms = self.domain, self._terms
        rows = self.rows.widened(EMPTY_MARGIN * terms.maximum(-domain.reach, domain.reach))
        if domain.simplices:
            most, least = domain.maximum(rows.matrix), -domain.maximum(-rows.matrix)
        else:
            box = domain.lower, domain.upper
            most, least = terms.maximum(*box), terms.maximum(*box[::-1])
        if ((most < rows.lower) | (least > rows.upper) | (rows.lower > rows.upper)).any():
            return True
        if self._needs_lp and self._folded is not None:
            return False
        nothing = np.zeros(domain.size)
        if self._rough or not (by_lp and self._needs_lp) or self._lp.upper_bound(nothing) > -np.inf:
            return False
        return self._scaled_lp(rows).upper_bound(nothing) == -np.inf

    def maximum(self, directions: Floats, frugal: bool = False) -> Floats:
        """For each row c of `directions`, max c·x: never below the truth, and finite.

        If `frugal`, many directions get LPs only while those pay, and the rest get intervals.
        """
        if self._needs_lp:
            if self._folded is None:
                return self._by_lps(directions, frugal)
            return self._folded.maximum(directions, frugal)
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

    def _by_lps(self, directions: Floats, frugal: bool) -> Floats:
        """No LP is needed where the rows cannot lower a bound that is known already.

        So it is if they do not mention the direction's variables, or if an earlier LP's point
        already attains that bound. A disjunct's rows mostly meet few variables of another's.
        """
        domain, terms, work = self.domain, Terms.of(directions), Work()
        mentioned = ~domain.intervals
        mentioned[self._terms.column] = True
        shared, apart = (terms.where(mentioned[terms.column] == side) for side in (True, False))
        rest, waiting = apart.maximum(domain.lower, domain.upper), shared.lengths > 0
        bounds = domain.maximum(directions)
        if frugal := frugal and (
            self._rough or waiting.sum() * (1 + domain.size // _WIDE) > _FEW_LPS
        ):
            stated = self._stated(terms)
            bounds = np.minimum.reduce([bounds, stated, terms.maximum(*self._narrow_box)])
            waiting &= np.isinf(stated)
        noise = ROUNDING * shared.maximum(-domain.reach, domain.reach)
        attained = bounds - rest - noise
        patience = 0 if self._rough else _PATIENCE
        # Intervals lose most on a long sum.
        for i in np.argsort(-shared.lengths, kind="stable").tolist():
            if frugal and (not patience or work.seconds > _LP_WORK):
                break
            if waiting[i]:
                bound, point = self.maximize(direction := directions[i] * mentioned)
                patience += 1 if bound < attained[i] else -1
                bounds[i] = min(bounds[i], bound + rest[i]) if frugal else bound + rest[i]
                # The point of an LP that failed is no witness.
                if abs(direction @ point - bound) <= noise[i]:
                    waiting &= shared.total(shared.value * point[shared.column]) < attained
                spend(4e-4 * domain.size / _WIDE)  # The LP counts only its rows' terms.
        return bounds

    def _stated(self, directions: Terms) -> Floats:
        """The side of each direction that is a row here too, as a shared balance is; else ∞."""
        sides: dict[Hashable, float] = {}
        for sign, ends in ((1, self.rows.upper), (-1, -self.rows.lower)):
            terms = self._terms._replace(value=sign * self._terms.value)
            for row, end in zip(terms.fingerprints(), ends.tolist(), strict=True):
                sides[row] = min(end, sides.get(row, np.inf))
        found = [sides.get(direction, np.inf) for direction in directions.fingerprints()]
        # For one variable, intervals find that row and any other that is tighter.
        return np.where(directions.lengths > 1, found, np.inf)

    @cached_property
    def _narrow_box(self) -> Floats:
        """What intervals through the rows leave, less any padding beside a round number."""
        domain, sides = self.domain, (self.rows.lower, self.rows.upper)
        whole = np.array([domain.lower, domain.upper])
        box = np.array(propagate(self._terms.as_sparse(), sides, (domain.lower, domain.upper)))
        if (box[0] > box[1]).any():  # Empty, but not by the margin that pruning asks for.
            return whole
        scale = 10 ** (_DIGITS - np.floor(np.log10(np.maximum(domain.reach, LEAST_SCALE))))
        rounded = np.round(box * scale) / scale
        return np.where((box != whole) & (abs(rounded - box) <= NOISE * domain.reach), rounded, box)

    def _knapsack(self, directions: Floats) -> Floats:
        """Over a box and one row l ≤ a·x ≤ u, by duality:

            max c·x = min over λ of  max over the box of (c − λa)·x  +  λu (or λl if λ < 0).

        The function of λ is convex with its corners at 0 and at the ratios cᵢ/aᵢ. Rows that share
        no variable each add such a term. The axes are the direction, the row, λ and the variable.
        """
        domain, terms = self.domain, self._terms
        places = terms.row, np.arange(len(terms.row)) - terms.row.searchsorted(terms.row)
        a = np.zeros((len(self.rows), terms.lengths.max()))
        columns, used = np.zeros(a.shape, dtype=int), np.zeros(domain.size, dtype=bool)
        a[places], columns[places], used[terms.column] = terms.value, terms.column, True
        c = directions[:, columns] * (a != 0)
        multipliers = np.zeros((len(c), len(a), a.shape[1] + 1))
        np.divide(c, a, out=multipliers[..., 1:], where=a != 0)
        low, high = self.rows.lower[:, None], self.rows.upper[:, None]
        side = np.where(multipliers > 0, high, np.where(multipliers < 0, low, 0.0))
        reduced = c[:, :, None] - multipliers[..., None] * a[:, None]
        box = domain.lower[columns[:, None]], domain.upper[columns[:, None]]
        bounds = box_maximum(reduced, *box) + multipliers * side
        # A huge multiplier cancels digits; pay for that where it is more than rounding.
        error = LAST_DIGITS * abs(multipliers) * domain.sizes(self.rows.matrix)[:, None]
        bounds += np.where(error > ROUNDING * domain.sizes(directions)[:, None, None], error, 0)
        rest = 0.0 if used.all() else domain.maximum(directions * ~used)
        return bounds.min(axis=2).sum(axis=1) + rest

    @cached_property
    def _folded(self) -> Region | None:
        """With the rows of one variable as bounds, if that shows a point and needs no LP."""
        domain, rows, lengths = self.domain, self.rows, self._terms.lengths
        others = (lengths != 1) & ~rows.vacuous
        if domain.simplices or not _are_knapsacks(self._terms.where(others[self._terms.row])):
            return None
        row, column, weight, _ = self._terms.where(lengths[self._terms.row] == 1)
        ends = np.array([rows.lower[row], rows.upper[row]]) / weight
        low, high = np.where(weight > 0, ends, ends[::-1])
        lower, upper = domain.lower.copy(), domain.upper.copy()
        np.maximum.at(lower, column, low)
        np.minimum.at(upper, column, high)
        if (lower > upper).any():
            return None
        rest, box = rows[others], Domain.box(lower, upper)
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
        terms, largest = Terms.of(rows.matrix), np.zeros(len(rows))
        values = terms.value * widths[terms.column]
        np.maximum.at(largest, terms.row, abs(values))
        sizes = power_of_two(largest)
        return LinearProgram(
            terms._replace(value=values / sizes[terms.row]).as_sparse(),
            rows.lower / sizes,
            rows.upper / sizes,
            domain.lower / widths,
            domain.upper / widths,
        )
