"""The small program: the user's rows, with each network as y = f(x) and without its neurons.

It is a relaxation, as it also leaves out a row that the user has added to a neuron's disjunct, and
their bounds on many hidden neurons. A solution that passes the check is one of the whole model.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import USUAL
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.heuristics.local_search import LocalSearch
from pyomo_nn.solvers.problems.in_disjuncts import with_cayley_embedding, with_own_outputs
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.graphs import graphs_of, has_graph

FEWEST_NEURONS = 16
_ROUNDINGS = 4  # The cells come no closer to a smooth network than a few of these.
_MOST_SMOOTH_INPUTS = 8  # Cells fade with more, but a solver's own bounds fade sooner.


class SmallProgram(Step):
    """Its problem has the whole problem's columns `kept`, and then some of its own."""

    name = "small program"

    def applies(self, problem: Problem) -> bool:
        """A solver needs no help with a few ReLUs. On smooth rows, it is slow and even errs."""
        self.networks = _leaving(problem.networks, problem.program)
        nets = [network.net for network in self.networks]
        return (
            any(net.smooth.any() for net in nets) or sum(net.size for net in nets) >= FEWEST_NEURONS
        )

    def apply(self, problem: Problem) -> Problem:
        chain, self.whole = self.chain, problem
        self.small, self.kept = _without_neurons(problem, self.networks, chain.settings)
        cost, smooth = abs(self.small.program.cost), [g for g in self.small.graphs if g.is_smooth]
        radii = [float(cost[graph.outputs] @ graph.hull.least_radius()) for graph in smooth]
        chain.record.resolution.rounding = _ROUNDINGS * sum(radii)
        has_pieces = self.small.is_smooth or not self.small.nonlinear
        if has_pieces and chain.settings.uses("local search"):
            chain.local_search = LocalSearch(self.small, chain.settings)
        return self.small

    def forward(self, point: Floats) -> Floats:
        """Its own columns are left for the local search to fill in."""
        return np.append(point[self.kept], np.zeros(len(self.small.program.cost) - len(self.kept)))

    def back(self, point: Floats) -> Floats:
        local, settings = self.chain.local_search, self.chain.settings
        is_ours = local is not None and local.best is not None and (point == local.best).all()
        if self.small.is_smooth and not is_ours:
            # It leans on the solver's tolerances, and the check would need a search to repair it.
            polish = LocalSearch(self.small, Settings(max(settings.deadline, time.monotonic() + 1)))
            polish.start_from(point, 0 * point, steps=0)
            point = point if polish.best is None else polish.best
        return self._with_neurons(point)

    def _with_neurons(self, point: Floats) -> Floats:
        """The point in the whole problem's columns, its neurons from a forward pass."""
        program = self.whole.program
        full = np.clip(np.zeros(len(program.cost)), program.lower, program.upper)
        full[self.kept] = point[: len(self.kept)]
        known = np.zeros(len(full), dtype=bool)
        # A neuron's rows may look through the user's equalities, to the values of any network.
        for network in self.networks:
            full[network.hidden] = np.delete(network.net(full[None, network.inputs]), network.seen)
        for network in self.networks:
            own, off = network.forward_pass(full), (full[network.conditions] < 0.5).any()
            changed = network.hidden if off else network.computed
            changed = np.concatenate([changed, network.indicators])
            full[changed] = own[changed]
            known[changed] = not off
        if any(network.net.smooth.any() for network in self.networks):
            known[self.kept] = True
            return _with_copies(program, full, known | program.integer)
        return full


def _with_copies(program: Program, point: Floats, known: Mask) -> Floats:
    """Fill in a hull's copies by an LP. To repair smooth rows, the check would need a search."""
    if known.all() or program.violation(point) <= USUAL:
        return point
    lower, upper = (np.where(known, point, end) for end in (program.lower, program.upper))
    # The other rows are for the check, whose tolerance is wider than an LP's.
    rest = program.only(program.magnitudes @ ~known > 0, np.ones_like(known))
    rest = replace(rest, lower=lower, upper=upper).scaled_by(program.scaling)
    solution = rest.relaxation(math.inf).maximize(0 * program.cost)
    return solution.point if solution.status == "optimal" else point


def _without_neurons(
    whole: Problem, networks: Sequence[Embedded], settings: Settings
) -> tuple[Problem, Indices]:
    """The small problem, and the columns that it keeps."""
    program = whole.program
    own = set[int]().union(*(network.own_nonlinear for network in networks))
    pairs = zip(whole.compiled.nonlinear_constraints, whole.nonlinear.rows, strict=True)
    others = replace(whole.nonlinear, rows=tuple(row for c, row in pairs if id(c) not in own))
    rows = np.ones(len(program.row_lower), dtype=bool)
    keep = np.ones(len(program.cost), dtype=bool)
    for network in networks:
        rows[network.own_rows] = False
        keep[network.hidden] = keep[network.indicators] = False
    # With the neurons go any copies of their variables, which no other row mentions.
    mentioned = np.bincount(program.matrix[rows].indices, minlength=len(keep)) > 0
    orphans = (np.bincount(program.matrix.indices, minlength=len(keep)) > 0) & ~mentioned
    orphans &= (program.cost == 0) & ~others.mentions(len(keep))
    for network in networks:
        orphans[np.concatenate([network.inputs, network.computed, network.conditions])] = False
    keep &= ~orphans
    problem = replace(whole, nonlinear=others).only(rows, keep)
    place = np.where(keep, np.cumsum(keep) - 1, -1)

    small, graphs, inside = problem.program, [], []
    for graph, _ in graphs_of(networks, program, settings.remaining):
        graph = Graph(graph.hull, place[graph.columns], place[graph.conditions])
        if len(graph.conditions):
            inside.append(graph)
        if len(graph.conditions) or _has_pinned_output(graph, small):
            small, graph = with_own_outputs(small, graph)
        graphs.append(graph)
    for part, columns in zip(whole.compiled.parts, whole.compiled.columns, strict=True):
        z = place[columns[part.disjunction.domain.size :]]
        if (z >= 0).all() and not keep[columns].all():
            small = with_cayley_embedding(small, part.disjunction, place[columns], inside)
    return replace(problem.with_program(small), graphs=graphs), np.flatnonzero(keep)


def _has_pinned_output(graph: Graph, program: Program) -> bool:
    """Such a column has no size by which to tell how far a smooth network misses it."""
    widths = (program.upper - program.lower)[graph.outputs]
    pinned = widths < 1e-3 * graph.hull.widths[len(graph.inputs) :]
    return graph.is_smooth and bool(pinned.any() and np.isfinite(widths).all())


def _leaving(networks: Sequence[Embedded], program: Program) -> list[Embedded]:
    """Those that can, unless the rows of one that stays have looked through to their neurons."""
    leaving = [network for network in networks if _can_leave(network, program)]
    while True:
        stays = np.ones(len(program.row_lower), dtype=bool)
        for network in leaving:
            stays[network.own_rows] = False
        mentioned = stays @ program.magnitudes > 0
        if len(free := [n for n in leaving if not mentioned[n.hidden].any()]) == len(leaving):
            return leaving
        leaving = free


def _can_leave(network: Embedded, program: Program) -> bool:
    """Whether its function can stand for its rows."""
    varying = (program.lower < program.upper)[network.inputs].sum()
    if network.net.smooth.any() and varying > _MOST_SMOOTH_INPUTS:
        return False
    has_own_rows = len(network.own_rows) > 0
    is_needed = program.integer[network.hidden].any() or program.cost[network.hidden].any()
    return has_own_rows and has_graph(network, program) and not is_needed
