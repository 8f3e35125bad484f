"""A MIP as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.lp import EPSILON, LinearProgram
from pyomo_nn.programs.scaling import WEAK, Scaling, by_row, column_sizes

THIN = 1e-11
"""A range this narrow, for the size of its row, is an equality."""


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise cost · x + offset, with row_lower ≤ matrix · x ≤ row_upper and lower ≤ x ≤ upper."""

    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    cost: Floats
    offset: float
    known_sizes: Floats | None = None  # from rows that have since been replaced

    def value(self, point: Floats) -> float:
        return float(self.cost @ point + self.offset)

    @cached_property
    def sizes(self) -> Floats:
        """How much each column can be expected to vary."""
        sides, box = (self.row_lower, self.row_upper), (self.lower, self.upper)
        sizes = column_sizes(self.matrix, sides, box, self.integer)
        if self.known_sizes is None:
            return sizes
        return np.maximum(sizes, np.minimum(self.known_sizes, self.upper - self.lower))

    @property
    def weakly_bounded(self) -> Mask:
        """The columns whose bounds say nothing about their size."""
        return (self.upper - self.lower > self.sizes) | np.isinf(self.sizes)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.lower, self.upper, self.sizes, self.integer)

    @property
    def has_whole_numbers(self) -> bool:
        """In its rows, but for what shrinking an M has added against rounding."""
        numbers = np.concatenate([self.matrix.data, self.row_lower, self.row_upper])
        numbers = numbers[np.isfinite(numbers)]
        return bool(
            (abs(numbers - np.round(numbers)) <= np.minimum(1e-9 * abs(numbers), 1e-10)).all()
        )

    @cached_property
    def exclusive_choices(self) -> list[Indices]:
        """Disjoint groups of binaries that sum to one."""
        binary = self.integer & (self.lower >= 0) & (self.upper <= 1)
        matrix, choices = self.matrix, []
        for row in np.flatnonzero((self.row_lower == self.row_upper) & (self.row_upper != 0)):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            group, is_sum = matrix.indices[span], (matrix.data[span] == self.row_upper[row]).all()
            if len(group) and is_sum and binary[group].all():
                binary[group] = False
                choices.append(group)
        return choices

    def scaled_by(self, scaling: Scaling) -> Program:
        """With the scaling of a like program, which saves finding its own."""
        twin = replace(self)
        vars(twin)["scaling"] = scaling
        return twin

    def violation(
        self, point: Floats, scaling: Scaling | None = None, least_share: float = 1.0
    ) -> float:
        """How far `point` is outside the rows and bounds, as a share of each one's scale.

        A row's scale is the size of its continuous terms there, from their origins. So neither a
        big M nor a weak bound nor an offset excuses a broken row. Where the terms cancel down to a
        side that is `WEAK` times smaller, the scale follows the side, down to `least_share` of it.
        """
        scaling = scaling or self.scaling
        moved = abs(point - scaling.origin) * ~scaling.integer + 1e-8 * abs(point)
        activity, units = self.matrix @ point, scaling.row_units(self.matrix)
        continuous = self.magnitudes @ ~scaling.integer > 0
        scales = self.magnitudes @ moved + np.where(continuous, 1e-3, 1) * units
        sides = abs(np.where(activity < self.row_lower, self.row_lower, self.row_upper))
        scales = np.clip(np.where(sides > 0, WEAK * sides, np.inf), least_share * scales, scales)
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper) / scales
        bounds = np.maximum(self.lower - point, point - self.upper) / (moved + 1e-3 * scaling.unit)
        return float(np.concatenate([rows, bounds]).max(initial=0))

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        return abs(self.matrix)

    @cached_property
    def by_column(self) -> sparse.csc_array:
        return self.matrix.tocsc()

    def with_thin_ranges_closed(self) -> Program:
        """A block ties its scaled variables by ranges as thin as rounding, which are equalities."""
        widths = self.row_upper - self.row_lower
        if not (thin := (widths > 0) & (widths < np.inf)).any():
            return self
        rows = self.magnitudes[thin]
        swings = rows.data * (self.upper - self.lower)[rows.indices]
        sizes = np.minimum(
            by_row(np.maximum, rows, rows.data), 1e3 * by_row(np.maximum, rows, swings)
        )
        thin[thin] = widths[thin] <= THIN * (sizes + abs(self.row_upper[thin]))
        lower, upper = self.row_lower.copy(), self.row_upper.copy()
        lower[thin] = upper[thin] = (lower[thin] + upper[thin]) / 2
        return replace(self, row_lower=lower, row_upper=upper)

    def with_integers_fixed(self, point: Floats) -> Program:
        """With the integer terms moved into the sides, where no tolerance reaches them."""
        integer = self.integer
        matrix = sparse.csr_array(self.matrix @ sparse.diags_array(1.0 * ~integer))
        matrix.eliminate_zeros()
        shift, left = self.matrix @ (point * integer), np.diff(matrix.indptr) > 0
        # Adding M cost a side its last digits, and an equality's two rows must not cross.
        lost = 4 * EPSILON * abs(shift) * (self.row_lower < self.row_upper)
        return replace(
            self,
            matrix=matrix[left],
            row_lower=(self.row_lower - shift - lost)[left],
            row_upper=(self.row_upper - shift + lost)[left],
            lower=np.where(integer, point, self.lower),
            upper=np.where(integer, point, self.upper),
        )

    def with_columns_fixed(self, fixed: Mask) -> Program:
        """Without these columns, taken at their lower bounds, and rows that then always hold."""
        values = np.where(fixed, self.lower, 0)
        shift, matrix = self.matrix @ values, self.matrix[:, ~fixed]
        lower, upper = self.lower[~fixed], self.upper[~fixed]
        ends = matrix.data * np.array([lower, upper])[:, matrix.indices]
        least, most = (shift + by_row(np.add, matrix, end) for end in np.sort(ends, axis=0))
        rows = ~((self.row_lower <= least) & (most <= self.row_upper)) & (
            np.diff(matrix.indptr) > 0
        )
        sides = (self.row_lower - shift)[rows], (self.row_upper - shift)[rows]
        integer, cost = self.integer[~fixed], self.cost[~fixed]
        return Program(matrix[rows], *sides, lower, upper, integer, cost, self.value(values))

    def rows_by_sense(self) -> Iterator[tuple[str, sparse.csr_array, Floats]]:
        """The rows as "=", "<" and ">", for solvers that prefer one side to a row."""
        equal = self.row_lower == self.row_upper
        for sense, sides, chosen in (
            ("=", self.row_upper, equal),
            ("<", self.row_upper, ~equal & np.isfinite(self.row_upper)),
            (">", self.row_lower, ~equal & np.isfinite(self.row_lower)),
        ):
            if chosen.any():
                yield sense, self.matrix[chosen], sides[chosen]

    def only(self, rows: Mask, columns: Mask) -> Program:
        return Program(
            self.matrix[rows][:, columns],
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[columns],
            self.upper[columns],
            self.integer[columns],
            self.cost[columns],
            self.offset,
            None if self.known_sizes is None else self.known_sizes[columns],
        )

    def with_columns(self, lower: Floats, upper: Floats) -> Program:
        """With further continuous columns, as yet in no row."""
        empty = sparse.csr_array((len(self.row_lower), len(lower)))
        return replace(
            self,
            matrix=sparse.hstack([self.matrix, empty], format="csr"),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(lower), dtype=bool)]),
            cost=np.concatenate([self.cost, np.zeros(len(lower))]),
            known_sizes=None
            if self.known_sizes is None
            else np.pad(self.known_sizes, (0, len(lower))),
        )

    def with_rows(self, matrix: sparse.csr_array, lower: Floats, upper: Floats) -> Program:
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, matrix], format="csr"),
            row_lower=np.concatenate([self.row_lower, lower]),
            row_upper=np.concatenate([self.row_upper, upper]),
        )

    def with_cuts(self, cuts: Cuts) -> Program:
        return self.with_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.upper)

    def with_objective_above(self, value: float) -> Program:
        row = sparse.csr_array(-self.cost[None])
        return self.with_cuts(Cuts(row, np.array([self.offset - value]), np.array([-1])))

    def relaxation(self, deadline: float = math.inf, tolerance: float = 1e-7) -> LinearProgram:
        bounds = self.row_lower, self.row_upper, self.lower, self.upper
        return LinearProgram(self.matrix, *bounds, None, deadline, tolerance, self.scaling)


def joined(programs: Sequence[Program]) -> Program:
    """One program with all their rows and columns, none of them in common."""
    names = "row_lower", "row_upper", "lower", "upper", "integer", "cost"
    return Program(
        matrix=sparse.csr_array(sparse.block_diag([each.matrix for each in programs])),
        offset=sum(each.offset for each in programs),
        **{name: np.concatenate([getattr(each, name) for each in programs]) for name in names},
    )
