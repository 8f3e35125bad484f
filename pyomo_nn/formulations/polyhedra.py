"""Linear rows, the domain they live on, and a disjunction as arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.programs.tolerances import LAST_DIGITS, NEGLIGIBLE, NOISE, ROUNDING

_LARGE = 10_000  # entries; from here on, finding a matrix's non-zeros is quicker than using it all


def rounding(size: Floats) -> Floats:
    """What rounding can account for in a sum whose terms add up to `size`.

    It is generous only while that is harmless: bounds of 1e9 must not hide a gap of 1e-3.
    """
    return np.maximum(np.minimum(ROUNDING * size, NEGLIGIBLE), 4 * LAST_DIGITS * size)


class Terms(NamedTuple):
    """The non-zeros of a matrix, row by row. On a small one, SciPy's overhead would be all."""

    row: Indices
    column: Indices
    value: Floats
    shape: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Floats) -> Terms:
        row, column = np.divmod((matrix != 0).ravel().nonzero()[0], max(matrix.shape[1], 1))
        return cls(row, column, matrix[row, column], matrix.shape)

    def where(self, kept: Mask) -> Terms:
        return Terms(self.row[kept], self.column[kept], self.value[kept], self.shape)

    @property
    def lengths(self) -> Indices:
        return np.bincount(self.row, minlength=self.shape[0])

    def total(self, values: Floats) -> Floats:
        """For each row, the sum of these, of which each term has one."""
        return np.bincount(self.row, values, self.shape[0]).astype(float, copy=False)

    def maximum(self, lower: Floats, upper: Floats) -> Floats:
        """Of each row, over this box."""
        corner = np.where(self.value > 0, upper[self.column], lower[self.column])
        return self.total(self.value * corner)

    def by_row(self) -> Iterator[tuple[Indices, Floats]]:
        for start, end in pairwise([0, *self.lengths.cumsum().tolist()]):
            yield self.column[start:end], self.value[start:end]

    def fingerprints(self) -> list[Hashable]:
        """One for each row, and the same for equal rows."""
        return [(columns.tobytes(), values.tobytes()) for columns, values in self.by_row()]

    def as_sparse(self) -> sparse.csr_array:
        starts = self.row.searchsorted(np.arange(self.shape[0] + 1))
        return sparse.csr_array((self.value, self.column, starts), self.shape)


def _box_maximum(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    if weights.ndim == 2 and weights.size > _LARGE:
        return Terms.of(weights).maximum(lower, upper)
    return box_maximum(weights, lower, upper)


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ matrix · x ≤ upper."""

    matrix: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def none(cls, columns: int) -> Rows:
        return cls(np.zeros((0, columns)), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Indices | Mask) -> Rows:
        return Rows(self.matrix[chosen], self.lower[chosen], self.upper[chosen])

    def __add__(self, other: Rows) -> Rows:
        if not len(other):
            return self
        return Rows(
            np.concatenate([self.matrix, other.matrix]),
            np.concatenate([self.lower, other.lower]),
            np.concatenate([self.upper, other.upper]),
        )

    def placed(self, columns: Indices, width: int) -> Rows:
        """The same rows in a wider space, where this one's variables are at `columns`."""
        matrix = np.zeros((len(self), width))
        np.add.at(matrix.T, columns, self.matrix.T)
        return Rows(matrix, self.lower, self.upper)

    def substituted(self, column: int, slope: Floats, offset: float) -> Rows:
        """These rows with x[column] replaced by slope · x + offset."""
        factor = self.matrix[:, column]
        matrix = self.matrix + factor[:, None] * slope
        matrix[abs(matrix) <= NOISE * abs(self.matrix)] = 0  # what cancels must cancel exactly
        matrix[:, column] = 0
        return Rows(matrix, self.lower - factor * offset, self.upper - factor * offset)

    def widened(self, margin: Floats) -> Rows:
        return Rows(self.matrix, self.lower - margin, self.upper + margin)

    def without_constant(self, domain: Domain, noise: Floats) -> Rows:
        """These rows, with −∞ ≤ 0 ≤ ∞ for each that is constant and true, up to its `noise`.

        Left as 0 ≤ −1e-17, such a row would pass for a proof that a disjunct is empty.
        """
        true = abs(self.matrix) @ (domain.upper - domain.lower) <= noise
        if not true.any():
            return self
        value = self.matrix @ domain.lower
        true &= (self.lower - noise <= value) & (value <= self.upper + noise)
        return Rows(
            self.matrix * ~true[:, None],
            np.where(true, -np.inf, self.lower),
            np.where(true, np.inf, self.upper),
        )

    @property
    def vacuous(self) -> Mask:
        """Which rows have no finite side."""
        return np.isinf(self.lower) & np.isinf(self.upper)

    def one_sided(self) -> tuple[Floats, Floats, Indices]:
        """The finite sides as A·x ≤ b: A, b, and the row that each came from."""
        above, below = np.flatnonzero(self.upper < np.inf), np.flatnonzero(self.lower > -np.inf)
        matrix = self.matrix[origin := np.concatenate([above, below])]
        matrix[len(above) :] *= -1
        return matrix, np.concatenate([self.upper[above], -self.lower[below]]), origin


@dataclass(frozen=True, eq=False)
class Domain:
    """A finite box, where each group in `simplices` sums to one, cut down by `rows`."""

    lower: Floats
    upper: Floats
    simplices: tuple[Indices, ...]
    rows: Rows

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> Domain:
        return cls(lower, upper, (), Rows.none(len(lower)))

    @property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def reach(self) -> Floats:
        """How large each variable can be: the scale for rounding errors."""
        return np.maximum(abs(self.lower), abs(self.upper))

    @cached_property
    def intervals(self) -> Mask:
        """Which variables are in no simplex."""
        alone = np.ones(self.size, dtype=bool)
        for group in self.simplices:
            alone[group] = False
        return alone

    def maximum(self, weights: Floats) -> Floats:
        """max w·x over the product of intervals and simplices, for each w; `rows` are left out."""
        if not self.simplices:
            return _box_maximum(weights, self.lower, self.upper)
        best = _box_maximum(weights * self.intervals, self.lower, self.upper)
        return best + sum(weights[..., group].max(axis=-1) for group in self.simplices)

    def sizes(self, matrix: Floats) -> Floats:
        """What the terms of each row can add up to when none cancels: its scale for rounding."""
        if matrix.size > _LARGE:
            return Terms.of(matrix).maximum(-self.reach, self.reach)
        return abs(matrix) @ self.reach

    def simplex_rows(self) -> Rows:
        sums = np.zeros((len(self.simplices), self.size))
        for row, group in zip(sums, self.simplices, strict=True):
            row[group] = 1
        return Rows(sums, np.ones(len(sums)), np.ones(len(sums)))

    def bound_row(self, column: int) -> Rows:
        """One variable's bounds, as a row."""
        return Rows(np.eye(1, self.size, column), self.lower[[column]], self.upper[[column]])


@dataclass(frozen=True, eq=False)
class LinearDisjunction:
    """x is in the domain and meets the rows of disjunct k, where z is the k-th unit vector.

    Formulations write an inequality as one vector r, meaning r · (x, z, 1) ≤ 0.
    """

    domain: Domain
    disjuncts: tuple[Rows, ...]
    nested: tuple[Nested, ...] = ()

    @property
    def is_on_a_box(self) -> bool:
        """With no simplices, no rows in the domain, and nothing nested."""
        return not (self.domain.simplices or len(self.domain.rows) or self.nested)

    def keeping(self, kept: list[int]) -> LinearDisjunction:
        nested = tuple(
            Nested(kept.index(inner.parent), inner.disjunction, inner.columns)
            for inner in self.nested
            if inner.parent in kept
        )
        return LinearDisjunction(self.domain, tuple(self.disjuncts[k] for k in kept), nested)


@dataclass(frozen=True, eq=False)
class Nested:
    """A disjunction inside disjunct `parent`, whose (x, z) are at `columns` of the outer x.

    The parent's rows already hold a formulation of it; separators want the original.
    """

    parent: int
    disjunction: LinearDisjunction
    columns: Indices
