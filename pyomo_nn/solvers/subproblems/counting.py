"""The Cayley embedding of blocks over some of their pieces, counting the copies that take each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, stacked
from pyomo_nn.programs.program import Program, joined
from pyomo_nn.programs.scaling import Scaling
from pyomo_nn.solvers.subproblems.master import Linking
from pyomo_nn.solvers.subproblems.pieces import Chosen, Pieces


class _Share(NamedTuple):
    """The `columns` (u, n) of one piece, which give  xᵖ = origin · n + moves · (u, n)."""

    columns: Indices
    origin: Floats
    moves: sparse.csr_array
    binaries: Floats


class Counting:
    """Of K equal blocks with the mean x, a whole number nₚ lie on piece p, and their sum is xᵖ:

        Aᵖ xᵖ ≤ bᵖ nₚ,    Σₚ xᵖ = K x,    Σₚ nₚ = K.

    A piece is convex, so its copies can all take xᵖ / nₚ. No two solutions differ by a swap. The
    `program` also counts the copies in which each binary is 1, as those are better to branch on.
    """

    def __init__(self, linking: Linking, pieces: Sequence[Pieces], chosen: Chosen) -> None:
        self._linking, master = linking, linking.program
        self._shares: list[list[_Share]] = []
        programs, width = [master], len(master.cost)
        for group, own, numbers in zip(linking.groups, pieces, chosen, strict=True):
            self._shares.append([])
            for p in numbers:
                if (polyhedron := own.polyhedron(p)) is not None:
                    cone, moves = _cone(polyhedron, own.scaling, len(group))
                    columns, width = width + np.arange(len(cone.cost)), width + len(cone.cost)
                    self._shares[-1].append(
                        _Share(columns, own.scaling.origin, moves, own.known[p])
                    )
                    programs.append(cone)
        program = joined(programs)
        for g, own in enumerate(pieces):
            program = self._with_counts(self._with_sums(program, g, own.scaling.origin), g)
        scaling = master.scaling.with_columns(len(program.cost) - len(master.cost))
        self.program = program.scaled_by(replace(scaling, integer=program.integer))

    def spread(self, solution: Floats) -> Floats:
        """In the whole problem's columns. The integers that pieces relax have no true value."""
        linking = self._linking
        point = np.zeros(len(linking.is_shared))
        for group, shares in zip(linking.groups, self._shares, strict=True):
            taken = (share for share in shares for _ in range(round(solution[share.columns[-1]])))
            for block, (columns, origin, moves, _) in zip(group, taken, strict=True):
                x = origin + moves @ solution[columns] / solution[columns[-1]]
                point[block.columns] = x[: len(block.columns)]
        shared = np.flatnonzero(linking.is_shared[linking.columns])
        point[linking.columns[shared]] = solution[shared]
        return point

    def _with_sums(self, program: Program, g: int, origin: Floats) -> Program:
        group, width = self._linking.groups[g], len(program.cost)
        count, seen, every = len(group), group[0].seen, sparse.eye_array(width, format="csr")
        sums, total = -count * every[self._linking.seen[g]], sparse.csr_array((1, width))
        for share in self._shares[g]:
            sums += share.moves[seen] @ every[share.columns]
            total += every[share.columns[-1:]]
        sides = count * np.append(-origin[seen], 1)
        return program.with_rows(sparse.vstack([sums, total], format="csr"), sides, sides)

    def _with_counts(self, program: Program, g: int) -> Program:
        if not (shares := self._shares[g]):
            return program
        differs = np.array([share.binaries != shares[0].binaries for share in shares]).T
        differs = np.unique(differs[differs.sum(axis=1) > 1], axis=0)
        count, width = len(differs), len(program.cost)
        most = np.full(count, float(len(self._linking.groups[g])))
        program = program.with_columns(0 * most, most)
        program.integer[width:] = True
        columns = np.append([share.columns[-1] for share in shares], width + np.arange(count))
        terms = np.hstack([differs, -np.eye(count)])
        rows, sides = stacked([(terms, columns, np.zeros(count))], width + count)
        return program.with_rows(rows, sides, sides)


def _cone(piece: Program, scaling: Scaling, count: int) -> tuple[Program, sparse.csr_array]:
    """Over (u, n), where u is in n times the piece at unit size; and the `moves` of a `_Share`."""
    fixed = piece.lower >= piece.upper
    free, own = piece.with_columns_fixed(fixed), scaling.only(~fixed)
    matrix, below, above, _ = own.rows(free.matrix, free.row_lower, free.row_upper)
    lower, upper = own.scaled(free.lower), own.scaled(free.upper)
    # The bounds become rows, but for those of zero.
    matrix = sparse.vstack([matrix, sparse.eye_array(len(lower))], format="csr")
    below = np.append(below, np.where(lower == 0, -np.inf, lower))
    above = np.append(above, np.where(upper == 0, np.inf, upper))
    at_most, at_least = np.isfinite(above), np.isfinite(below) & (below < above)
    sides = sparse.csr_array(np.append(above[at_most], -below[at_least])[:, None])
    rows = sparse.hstack([sparse.vstack([matrix[at_most], -matrix[at_least]]), -sides], "csr")
    equal = np.append((below == above)[at_most], np.zeros(at_least.sum(), dtype=bool))
    is_count = np.arange(len(lower) + 1) == len(lower)
    cone = Program(
        rows,
        np.where(equal, 0, -np.inf),
        np.zeros(len(equal)),
        count * np.append(lower.clip(max=0), 0),
        count * np.append(upper.clip(min=0), 1),
        is_count,
        np.zeros(len(is_count)),
        0.0,
    )
    units = sparse.diags_array(scaling.unit, format="csr")[:, ~fixed]
    values = sparse.csr_array(np.where(fixed, piece.lower - scaling.origin, 0)[:, None])
    return cone, sparse.hstack([units, values], format="csr")
