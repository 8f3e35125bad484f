"""Special ordered sets as binaries and rows.

In a set of level n, all members are 0 but those in one *window* of n neighbours. With a binary w
for each window, and L ≤ x ≤ U around 0,

    Σ w = 1,    L · a ≤ x ≤ U · a,    where a is the sum of the w whose windows hold x.

In an SOS1 of x and a binary z, a is 1 − z. Where L or U is infinite, an *indicator constraint*
takes the place of its row: x = 0 if a binary is 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask, stacked
from pyomo_nn._work import Work
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.tightening import Box, around_zero, with_loose_bounds
from pyomo_nn.programs.tolerances import FINE, ROUNDING

_SECONDS = 2.0  # of work for the LPs that bound members


class SOS(NamedTuple):
    """Its `columns` are in the order of their weights."""

    level: int
    columns: Indices


class Indicator(NamedTuple):
    """`column` is at `value` if `binary` is 1."""

    binary: int
    column: int
    value: float = 0.0


def windows_with(place: int, count: int, level: int) -> range:
    """Those that hold one of `count` members. A window goes by the place of its first."""
    return range(max(place - level + 1, 0), min(place, count - level) + 1)


def with_sets(
    program: Program, sets: Sequence[SOS], slacks: Mask, deadline: float
) -> tuple[Program, list[Indicator]]:
    """With further binaries and rows; and the indicator constraints that it still needs.

    The `slacks` are members that do nothing but relax a row.
    """
    members = np.zeros(len(program.cost), dtype=bool)
    members[np.concatenate([each.columns for each in sets])] = True
    writer = _Writer(program, _box(program, members, slacks, deadline))
    for each in sets:
        writer.add_set(*each)
    return writer.added_to(with_loose_bounds(program, members)), writer.indicators


def _box(program: Program, members: Mask, slacks: Mask, deadline: float) -> Box:
    """What single rows imply, and then LPs. A slack need not exceed what its row can miss by."""
    sides, box = (program.row_lower, program.row_upper), (program.lower, program.upper)
    lower, upper = propagate(program.matrix, sides, box)
    lp, work = None, Work()

    def maximum(columns: Indices, weights: Floats) -> float:
        nonlocal lp
        most = float(box_maximum(weights, lower[columns], upper[columns]))
        if most < math.inf or work.seconds > _SECONDS:
            return most
        lp = lp or program.relaxation(deadline, FINE)
        objective = np.zeros(len(lower))
        objective[columns] = weights
        return lp.proven_maximum(objective)[0]

    for j in np.flatnonzero(members & np.isinf(upper - lower)).tolist():
        rows = program.by_column.indices[slice(*program.by_column.indptr[j : j + 2])]
        if slacks[j] and len(rows) == 1:
            span = slice(*program.matrix.indptr[rows[0] : rows[0] + 2])
            columns, weights = program.matrix.indices[span], program.matrix.data[span]
            own = -weights[columns == j][0]
            side = sides[int(own > 0)][rows[0]] / own
            most = maximum(columns[columns != j], weights[columns != j] / own)
            upper[j] = most - side + ROUNDING * (abs(most) + abs(side))
        else:
            lower[j], upper[j] = (s * maximum(np.array([j]), np.array([s])) for s in (-1.0, 1.0))
    return around_zero(lower, upper)


class _Writer:
    def __init__(self, program: Program, box: Box) -> None:
        self.indicators: list[Indicator] = []
        self._program, self._box, self._width = program, box, len(program.cost)
        self._zeros: list[int] = []
        self._rows: list[tuple[dict[int, float], float, float]] = []

    def add_set(self, level: int, columns: Indices) -> None:
        program = self._program
        if level == 1:
            columns = columns[(program.lower[columns] != 0) | (program.upper[columns] != 0)]
        if (count := len(columns)) <= level:
            return
        lower, upper = program.lower[columns], program.upper[columns]
        nonzero = np.flatnonzero((lower > 0) | (upper < 0)).tolist()
        binary = program.integer[columns] & (lower == 0) & (upper == 1)
        if count == 2 and binary.any() and not nonzero:
            x, z = columns.tolist()[:: 1 if binary[1] else -1]
            if not self._add_bounds(x, {z: -1.0}, 1.0):
                self.indicators.append(Indicator(z, x))
            return

        possible = range(count - level + 1)
        for place in nonzero:
            possible = _common(possible, windows_with(place, count, level))
        binaries = {k: self._add_binary() for k in possible}
        self._rows.append((dict.fromkeys(binaries.values(), 1.0), 1, 1))
        for place, x in enumerate(columns.tolist()):
            own = {binaries[k]: 1.0 for k in _common(possible, windows_with(place, count, level))}
            if len(own) == len(possible):
                continue
            if not own:
                self._zeros.append(x)
            elif not self._add_bounds(x, own, 0.0):
                self.indicators.append(Indicator(z := self._add_binary(), x))
                self._rows.append((own | {z: 1.0}, 1, 1))

    def added_to(self, program: Program) -> Program:
        new = np.ones(self._width - len(program.cost))
        integer = np.append(program.integer, new > 0)
        program = replace(program.with_columns(0 * new, new), integer=integer)
        lines = [
            (np.array([list(terms.values())]), np.array(list(terms), dtype=int), np.zeros(1))
            for terms, _, _ in self._rows
        ]
        sides = np.array([row[1:] for row in self._rows], dtype=float).reshape(-1, 2).T
        program = program.with_rows(stacked(lines, self._width)[0], *sides)
        # As bounds, they cross any that exclude 0.
        program.lower[self._zeros] = np.maximum(program.lower[self._zeros], 0)
        program.upper[self._zeros] = np.minimum(program.upper[self._zeros], 0)
        return program

    def _add_binary(self) -> int:
        self._width += 1
        return self._width - 1

    def _add_bounds(self, x: int, terms: dict[int, float], constant: float) -> bool:
        """L · a ≤ x ≤ U · a, with a = terms + constant. False if L or U is missing."""
        declared = self._program.lower[x], self._program.upper[x]
        for sign, ends, own in zip((-1.0, 1.0), self._box, declared, strict=True):
            if (m := sign * ends[x]) < math.inf and sign * own > 0:
                row = {j: -m * a for j, a in terms.items() if m}
                self._rows.append((row | {x: row.get(x, 0.0) + sign}, -math.inf, m * constant))
        return math.isfinite(self._box[1][x] - self._box[0][x])


def _common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
