"""A block as a disjunction of pieces: the polyhedra that are left when its binaries are fixed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tightening import with_implied_integers
from pyomo_nn.solvers.problems.problem import Problem

Chosen = Sequence[Sequence[int]]  # the numbers of some pieces of each group of equal blocks


class _Intervals(NamedTuple):
    """Column x lies between `ends[k]` where column z[k] is 1."""

    x: int
    z: Indices
    ends: Floats


class Pieces:
    """`known` lists values of the block's `binaries`: its neurons, its leaves and the user's own.

    A piece relaxes the other integers, so all the cells within some leaves make one piece.
    """

    def __init__(self, block: Problem) -> None:
        program, self.scaling = block.program, block.program.scaling
        self._intervals = list(_intervals(block))
        self._program, self._cells = _with_running_sums(program, self._intervals)
        is_binary = program.integer & (program.lower == 0) & (program.upper == 1)
        self.binaries: Indices = np.flatnonzero(is_binary & ~self._cells)
        self.known: list[Floats] = []
        self._numbers: dict[bytes, int] = {}

    def add(self, point: Floats) -> int:
        """The number of this solution's piece."""
        values = point[self.binaries] > 0.5
        if (key := values.tobytes()) not in self._numbers:
            self._numbers[key] = len(self.known)
            self.known.append(1.0 * values)
        return self._numbers[key]

    def nonzeros(self, pieces: Sequence[int]) -> int:
        """About how many their polyhedra have."""
        first = self.polyhedron(pieces[0]) if pieces else None
        free = first.with_columns_fixed(first.lower >= first.upper) if first else self._program
        return len(pieces) * (free.matrix.nnz + 2 * sum(free.matrix.shape))

    def polyhedron(self, piece: int) -> Program | None:
        """In the block's columns, but for those of its cells. None if it is plainly empty."""
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        lower[self.binaries] = upper[self.binaries] = self.known[piece]
        program = with_implied_integers(replace(self._program, lower=lower, upper=upper))
        lower, upper = program.lower, program.upper
        if (lower > upper).any():
            return None
        # A feature gets the bounds of the cells that are left, in place of their rows.
        for x, z, ends in self._intervals:
            left = ends[upper[z] > 0]
            lower[x], upper[x] = np.clip([left[:, 0].min(), left[:, 1].max()], lower[x], upper[x])
        are_open = self._cells & (lower < upper)
        upper[are_open] = lower[are_open]
        return program.only(program.magnitudes @ are_open == 0, np.ones_like(are_open))


def _intervals(block: Problem) -> Iterator[_Intervals]:
    """The disjunctions in predictors that only choose a range for one variable."""
    hidden = np.zeros(len(block.program.cost), dtype=bool)
    for predictor in block.predictors:
        hidden[predictor.hidden] = True
    for part, columns in zip(block.compiled.parts, block.compiled.columns, strict=True):
        sides = part.disjunction.disjuncts
        if sides and hidden[columns].all() and all(r.matrix.tolist() == [[1]] for r in sides):
            ends = np.array([(rows.lower[0], rows.upper[0]) for rows in sides])
            yield _Intervals(int(columns[0]), columns[1:], ends)


def _with_running_sums(program: Program, every: Sequence[_Intervals]) -> tuple[Program, Mask]:
    """With one more row for each feature; and which columns are its indicators or their sums.

    The row is Σ z = 1 less the rows that define the sums. Propagation needs it for the last z.
    """
    cells = np.zeros(len(program.cost), dtype=bool)
    whole = (program.row_lower == program.row_upper) & (program.magnitudes @ ~program.integer == 0)
    weights = np.zeros((len(every), len(whole)))
    for own, (_, z, _) in zip(weights, every, strict=True):
        terms = program.by_column[:, z]
        count = abs(terms).sign().sum(axis=1)
        own += np.sign(terms.sum(axis=1)) * whole * np.where(count == 1, -1, count == len(z))
        cells[program.matrix[own != 0].indices] = True
    rows = sparse.csr_array(weights) @ program.matrix
    sides = weights @ np.where(whole, program.row_upper, 0)
    return program.with_rows(rows, sides, sides), cells
