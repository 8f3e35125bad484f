"""The small program: the user's rows, with each network as y = f(x) and without its neurons.

It is a relaxation, as it also leaves out any bound that the user has put on a hidden neuron. A
solution that passes the final check all the same is one of the whole model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.network_hull import Graph
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.steps.in_disjuncts import with_cayley_embedding, with_own_outputs
from pyomo_nn.solvers.steps.problem import Problem
from pyomo_nn.transformations.reading.graphs import graphs_of, has_graph
from pyomo_nn.transformations.reading.networks import Embedded

FEWEST_NEURONS = 16


@dataclass(frozen=True, eq=False)
class SmallProgram:
    """`problem` has the whole problem's columns `kept`, and then some of its own."""

    problem: Problem
    kept: Indices
    whole: Problem
    networks: Sequence[Embedded]

    def expanded(self, point: Floats) -> Floats:
        """The point in the whole problem's columns, its neurons from a forward pass."""
        program = self.whole.program
        full = np.clip(np.zeros(len(program.cost)), program.lower, program.upper)
        full[self.kept] = point[: len(self.kept)]
        for network in self.networks:
            own, off = full.copy(), (full[network.conditions] < 0.5).any()
            own[network.computed] = network.net(full[None, network.inputs])[0]
            for part, columns in network.neurons:
                x, z = np.split(columns, [part.disjunction.domain.size])
                own[z] = np.arange(len(z)) == (
                    part.function.piece_at(own[x]) if part.function else 0
                )
            changed = np.delete(network.computed, network.seen) if off else network.computed
            changed = np.concatenate([changed, network.indicators])
            full[changed] = own[changed]
        return full


def small_program(whole: Problem, networks: Sequence[Embedded]) -> SmallProgram | None:
    """None if there are too few neurons to take out: a solver then needs no help."""
    program = whole.program
    networks = [network for network in networks if _can_leave(network, program)]
    if sum(network.net.size for network in networks) < FEWEST_NEURONS:
        return None
    rows = np.ones(len(program.row_lower), dtype=bool)
    keep = np.ones(len(program.cost), dtype=bool)
    for network in networks:
        rows[network.own_rows] = False
        keep[np.delete(network.computed, network.seen)] = keep[network.indicators] = False
    # With the neurons go any copies of their variables, which no other row mentions.
    mentioned = np.bincount(program.matrix[rows].indices, minlength=len(keep)) > 0
    orphans = (np.bincount(program.matrix.indices, minlength=len(keep)) > 0) & ~mentioned
    orphans &= (program.cost == 0) & ~whole.nonlinear.mentions(len(keep))
    for network in networks:
        orphans[np.concatenate([network.inputs, network.computed, network.conditions])] = False
    keep &= ~orphans
    problem, place = whole.only(rows, keep), np.where(keep, np.cumsum(keep) - 1, -1)

    small, graphs, inside = problem.program, [], []
    for graph, _ in graphs_of(networks, program):
        graph = Graph(graph.hull, place[graph.columns], place[graph.conditions])
        if len(graph.conditions):
            inside.append(graph)
            small, graph = with_own_outputs(small, graph)
        graphs.append(graph)
    for part, columns in zip(whole.compiled.parts, whole.compiled.columns, strict=True):
        z = place[columns[part.disjunction.domain.size :]]
        if (z >= 0).all() and not keep[columns].all():
            small = with_cayley_embedding(small, part.disjunction, place[columns], inside)
    problem = replace(problem.with_program(small), graphs=graphs)
    return SmallProgram(problem, np.flatnonzero(keep), whole, networks)


def _can_leave(network: Embedded, program: Program) -> bool:
    """Whether its function can stand for its rows."""
    hidden = np.delete(network.computed, network.seen)
    has_own_rows = len(network.own_rows) > 0
    return has_own_rows and has_graph(network, program) and not program.integer[hidden].any()
