"""Networks inside disjuncts, in the small program.

Such a network is a function on its whole box, so it need not be relaxed with its disjunct. It gets
outputs ŷ of its own. The disjunction gets its Cayley embedding, with network cuts for the neurons.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.cayley_embedding import cayley_rows
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.steps.problem import Graph

_CUTS = 24  # around each network


def with_own_outputs(
    program: Program, outputs: Indices, conditions: Indices, ranges: tuple[Floats, Floats]
) -> tuple[Program, Indices]:
    """Columns ŷ in these ranges, with  |y − ŷ| ≤ M · Σ (1 − z)  over the disjuncts around them."""
    count, width = len(outputs), len(program.cost)
    low, high = ranges[0][-count:], ranges[1][-count:]
    program, own = program.with_columns(low, high), width + np.arange(count)
    big_m = np.concatenate([program.upper[outputs] - low, high - program.lower[outputs]]).clip(0)
    every = sparse.eye_array(width + count, format="csr")
    difference = every[outputs] - every[own]
    on = sparse.csr_array(big_m[:, None]) @ sparse.csr_array(every[conditions].sum(axis=0)[None])
    matrix = sparse.csr_array(sparse.vstack([difference, -difference]) + on)
    return program.with_rows(matrix, np.full(2 * count, -np.inf), big_m * len(conditions)), own


def with_cayley_embedding(
    program: Program,
    disjunction: LinearDisjunction,
    columns: Indices,
    graphs: Sequence[tuple[Graph, Indices]],
) -> Program:
    """Of a disjunction whose (x, z) are at `columns`, or at -1 where they have left with a network.

    Each graph comes with the columns of its (x, y) in the disjunct.
    """
    x, z = np.split(columns, [disjunction.domain.size])
    kept, x = x >= 0, x[x >= 0]
    disjuncts = []
    for indicator, rows in zip(z.tolist(), disjunction.disjuncts, strict=True):
        rows = rows[~rows.matrix[:, ~kept].any(axis=1)]
        rows = replace(rows, matrix=rows.matrix[:, kept])
        for graph, own in graphs:
            if graph.conditions.tolist() == [indicator] and np.isin(own, x).all():
                directions, sides = graph.hull.surround(_CUTS)
                cuts = Rows(directions, np.full(len(sides), -np.inf), sides)
                rows += cuts.placed((own[:, None] == x).argmax(axis=1), len(x))
        disjuncts.append(rows)
    box = Domain.box(program.lower[x], program.upper[x])
    extended = cayley_rows(LinearDisjunction(box, tuple(disjuncts)))
    places = np.concatenate([x, z, len(program.cost) + np.arange(len(extended.copy_of))])
    program = program.with_columns(*extended.copy_bounds(box))
    matrix = extended.matrix @ sparse.eye_array(len(program.cost), format="csr")[places]
    zeros = np.zeros(len(extended.equal))
    return program.with_rows(matrix, np.where(extended.equal, 0, -np.inf), zeros)
