"""What the blocks hand to the solver: cuts, fixed binaries, and an order among equal ones."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, stacked
from pyomo_nn.solvers.problems.blocks import Block
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.subproblems.column_generation import ColumnGeneration
from pyomo_nn.solvers.subproblems.pieces import Chosen


def with_block_rows(
    problem: Problem, columns: ColumnGeneration, floor: float, pieces: Chosen | None
) -> Problem:
    """least ≤ prices · x ≤ side  for each block, and equal blocks in falling order of their value.

    That keeps a solution of every value above the `floor`.
    Given the only `pieces` that each group can take, the binaries on which they agree are fixed.
    """
    program, graphs, rows = problem.program, list(problem.graphs), []
    lower, upper = program.lower.copy(), program.upper.copy()
    least = columns.outer.least(columns.cuts, floor)
    for (g, prices, side), low in zip(columns.cuts, least, strict=True):
        group, pricing = columns.linking.groups[g], columns.pricings[g]
        own = pricing.formulated.problem.program
        box = own.lower.copy(), own.upper.copy()
        if pieces is not None and len(pieces[g]):
            values = np.array([pricing.pieces.known[p] for p in pieces[g]])
            binaries = pricing.pieces.binaries
            box[0][binaries], box[1][binaries] = values.min(axis=0), values.max(axis=0)
        ranges = pricing.formulated.narrowed(pricing.ranges, box)
        sides = np.array([side, -low])
        for block in group:
            here, width = block.columns, len(block.columns)
            lower[here] = np.maximum(lower[here], box[0][:width])
            upper[here] = np.minimum(upper[here], box[1][:width])
            for number, each in zip(block.graphs, ranges, strict=True):
                graphs[number] = replace(graphs[number], ranges=each)
            finite = np.isfinite(sides)
            rows.append((np.array([prices, -prices])[finite], block.interface, sides[finite]))
        cost = program.cost[group[0].interface]
        for first, second in itertools.pairwise(group):
            both = np.append(first.interface, second.interface)
            rows.append((np.append(-cost, cost)[None], both, np.zeros(1)))
    matrix, sides = stacked(rows, len(lower))
    program = replace(program, lower=lower, upper=upper).with_rows(matrix, sides - np.inf, sides)
    return replace(problem.with_program(program), graphs=graphs)


def in_order(point: Floats, cost: Floats, groups: Sequence[Sequence[Block]]) -> Floats:
    """With the values of equal blocks swapped, so that it meets the rows of their order."""
    ordered = point.copy()
    for group in groups:
        ranked = sorted(group, key=lambda block: -cost[block.interface] @ point[block.interface])
        for block, source in zip(group, ranked, strict=True):
            ordered[block.columns] = point[source.columns]
    return ordered
