"""Networks inside disjuncts, in the small program.

Such a network is a function on its whole box, so it need not be relaxed with its disjunct. It gets
outputs ŷ of its own. The disjunction gets its Cayley embedding, with network cuts for the neurons.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Indices
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.formulations.cayley_embedding import cayley_rows
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows
from pyomo_nn.programs.program import Program

_CUTS = 24  # around each network


def with_own_outputs(program: Program, graph: Graph) -> tuple[Program, Graph]:
    """The graph with columns ŷ, and  |y − ŷ| ≤ M · Σ (1 − z)  over the disjuncts around it."""
    outputs, conditions = graph.outputs, graph.conditions
    count, width = len(outputs), len(program.cost)
    low, high = graph.hull.lower[-count:], graph.hull.upper[-count:]
    program, own = program.with_columns(low, high), width + np.arange(count)
    big_m = np.concatenate([program.upper[outputs] - low, high - program.lower[outputs]]).clip(0)
    every = sparse.eye_array(width + count, format="csr")
    difference = every[outputs] - every[own]
    on = sparse.csr_array(big_m[:, None]) @ sparse.csr_array(every[conditions].sum(axis=0)[None])
    matrix = sparse.csr_array(sparse.vstack([difference, -difference]) + on)
    program = program.with_rows(matrix, np.full(2 * count, -np.inf), big_m * len(conditions))
    return program, replace(graph, columns=np.append(graph.inputs, own))


def with_cayley_embedding(
    program: Program,
    disjunction: LinearDisjunction,
    columns: Indices,
    graphs: Sequence[Graph],
) -> Program:
    """Of a disjunction with (x, z) at `columns`; at -1 if they have left with a network."""
    x, z = np.split(columns, [disjunction.domain.size])
    kept, x = x >= 0, x[x >= 0]
    disjuncts = []
    for indicator, rows in zip(z.tolist(), disjunction.disjuncts, strict=True):
        rows = rows[abs(rows.matrix) @ ~kept == 0]
        rows = replace(rows, matrix=rows.matrix[:, kept])
        for graph in graphs:
            if graph.conditions.tolist() == [indicator] and np.isin(graph.columns, x).all():
                directions, sides = graph.hull.surround(_CUTS)
                cuts = Rows(directions, np.full(len(sides), -np.inf), sides)
                rows += cuts.placed((graph.columns[:, None] == x).argmax(axis=1), len(x))
        disjuncts.append(rows)
    domain = disjunction.domain  # It has the implied bounds of a variable that lacks its own.
    lower = np.maximum(program.lower[x], domain.lower[kept])
    box = Domain.box(lower, np.minimum(program.upper[x], domain.upper[kept]))
    extended = cayley_rows(LinearDisjunction(box, tuple(disjuncts)))
    places = np.concatenate([x, z, len(program.cost) + np.arange(len(extended.copy_of))])
    program = program.with_columns(*extended.copy_bounds(box))
    matrix = extended.matrix @ sparse.eye_array(len(program.cost), format="csr")[places]
    zeros = np.zeros(len(extended.equal))
    return program.with_rows(matrix, np.where(extended.equal, 0, -np.inf), zeros)
