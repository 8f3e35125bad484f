"""Rows for the networks of a small program, over their present domains.

A neuron that is stable there is substituted out. The others get the big-M rows and the ideal cuts.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, stacked
from pyomo_nn._work import Work
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.transformations.reading.predictors import Predictor
from pyomo_nn.transformations.record import Part

_SHARE_FOR_LPS = 0.1  # of the time left
_MOST_SECONDS = 3.0  # of work

Ranges = Sequence[tuple[Floats, Floats]]  # for each graph, bounds on its neurons' arguments


class Formulated:
    """`problem` has the small problem's columns, and then (h, z₀, z₁) for each unstable neuron."""

    def __init__(self, small: Problem, graphs: Sequence[Graph], ranges: Ranges) -> None:
        self._lower, self._upper = small.program.lower.tolist(), small.program.upper.tolist()
        self._parts, self._columns = list(small.compiled.parts), list(small.compiled.columns)
        self._below: list[tuple[Floats, Indices, Floats]] = []
        self._equal: list[tuple[Floats, Indices, Floats]] = []
        self._defined: list[int] = []
        self._predictors: list[Predictor] = []
        self._networks: list[tuple[ReluNetwork, Indices]] = []
        self.arguments = [
            self._write(graph, *own) for graph, own in zip(graphs, ranges, strict=True)
        ]

        old, width = len(small.program.cost), len(self._lower)
        program = small.program.with_columns(
            np.array(self._lower[old:]), np.array(self._upper[old:])
        )
        program.integer[old:] = np.arange(width - old) % 3 > 0
        (below, upper), (equal, sides) = stacked(self._below, width), stacked(self._equal, width)
        program = program.with_rows(below, np.full(len(upper), -np.inf), upper)
        problem = small.with_program(program.with_rows(equal, sides, sides))
        defined = problem.compiled.defined
        defined[len(defined) - len(sides) :] = self._defined
        self.problem = replace(
            problem,
            compiled=replace(problem.compiled, parts=self._parts, columns=self._columns),
            graphs=[graph for graph in small.graphs if graph not in graphs],
            stated=graphs,
            predictors=[*small.predictors, *filter(lambda p: len(p.hidden), self._predictors)],
        )

    def completed(self, point: Floats) -> Floats:
        """A point of the small problem, with its neurons."""
        point = np.append(point, np.zeros(len(self._lower) - len(point)))
        for net, columns in self._networks:
            inputs, neurons = np.split(columns, [net.input_size])
            h = point[neurons] = net.values(point[None, inputs])[0, 1 + net.input_size :]
            point[neurons + 1], point[neurons + 2] = h <= 0, h > 0
        return point

    def narrowed(self, ranges: Ranges, box: tuple[Floats, Floats]) -> Ranges:
        """The `ranges` that it was made from, with a neuron stable where the box fixes its z."""
        narrowed = []
        for (low, high), (net, columns) in zip(ranges, self._networks, strict=True):
            unstable, on = np.flatnonzero((low < 0) & (high > 0)), columns[net.input_size :] + 2
            low, high = low.copy(), high.copy()
            low[unstable[box[0][on] == 1]] = high[unstable[box[1][on] == 0]] = 0
            narrowed.append((low, high))
        return narrowed

    def _write(self, graph: Graph, low: Floats, high: Floats) -> tuple[Floats, Indices]:
        """Returns every neuron's argument over (1, columns), and those columns."""
        off, on = high <= 0, (low >= 0) & (high > 0)
        net, arguments = graph.net.without_stable(off, on)
        low, high = low[~(off | on)], high[~(off | on)]
        neurons = len(self._lower) + 3 * np.arange(net.size)
        for most in high.tolist():
            self._lower += [0.0, 0.0, 0.0]
            self._upper += [most, 1.0, 1.0]
        columns = np.concatenate([graph.inputs, neurons])
        self._networks.append((net, columns))
        self._predictors.append(Predictor((neurons[:, None] + np.arange(3)).ravel(), graph.outputs))
        lower, upper = (np.array([ends[j] for j in columns]) for ends in (self._lower, self._upper))
        for j, argument in enumerate(net.arguments):
            reads = np.flatnonzero(argument[1:])
            box = Domain.box(np.append(lower[reads], 0), np.append(upper[reads], high[j]))
            t = np.append(argument[1 + reads], [0, argument[0]])
            ends = np.array([low[j], 0]), np.array([0, high[j]])
            relu = Relu(box, len(reads), 0 * t, 1.0, t, np.inf, (0, 1), *ends)
            self._add(relu, np.append(columns[reads], neurons[j] + np.arange(3)))

        # The bounds hold on the cells. Elsewhere in the box, a row has to keep a neuron stable.
        signed = np.vstack([arguments[off], -arguments[on]])
        signed = signed[box_maximum(signed[:, 1:], lower, upper) + signed[:, 0] > 0]
        self._below.append((signed[:, 1:], columns, -signed[:, 0]))
        outputs = np.hstack([net.outputs[:, 1:], -np.eye(len(net.outputs))])
        self._equal.append((outputs, np.concatenate([columns, graph.outputs]), -net.outputs[:, 0]))
        self._defined += graph.outputs.tolist()
        return arguments, columns

    def _add(self, relu: Relu, columns: Indices) -> None:
        rows = relu.rows()[1:]  # The first is h ≥ 0.
        self._below.append((rows[:, :-1], columns, -rows[:, -1]))
        self._equal.append((np.ones((1, 2)), columns[-2:], np.ones(1)))
        self._defined.append(-1)
        self._parts.append(Part([], LinearDisjunction(relu.domain, ()), relu, [relu.family()]))
        self._columns.append(columns)


def formulated_tightly(
    problem: Problem, graphs: Sequence[Graph], ranges: Ranges, settings: Settings
) -> Formulated:
    """With the neurons' `ranges` shrunk in place, by LPs over all its rows and the cutoff."""
    brief = replace(settings, deadline=time.monotonic() + _SHARE_FOR_LPS * settings.remaining())
    formulated, work = Formulated(problem, graphs, ranges), Work()
    while graphs and _tightened(formulated, ranges, brief, work):
        formulated = Formulated(problem, graphs, ranges)
    return formulated


def _tightened(formulated: Formulated, ranges: Ranges, settings: Settings, work: Work) -> bool:
    """One round, for the unstable neurons. True if it is worth formulating again."""
    program, gains = formulated.problem.program, [0.0]
    if settings.cutoff > -np.inf and formulated.problem.nonlinear.objective is None:
        program = program.with_objective_above(settings.cutoff)
    lp = program.relaxation(settings.deadline)
    for (low, high), (arguments, columns) in zip(ranges, formulated.arguments, strict=True):
        for j in np.flatnonzero((low < 0) & (high > 0)):
            if work.seconds > _MOST_SECONDS or not settings.remaining():
                break
            t, width = np.zeros(len(program.cost)), high[j] - low[j]
            t[columns], constant = arguments[j, 1:], arguments[j, 0]
            most, least = constant + lp.upper_bound(t), constant - lp.upper_bound(-t)
            if least > most:  # infeasibility is for the solver to confirm
                return False
            low[j], high[j] = max(low[j], least), min(high[j], most)
            gains.append(1 - (high[j] - low[j]) / width)
    return bool(np.mean(gains) > 0.02)
