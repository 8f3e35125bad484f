"""Rows for the networks of a small program, over their present domains.

A neuron that is stable there is substituted out. The others get the big-M rows and the ideal cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, stacked
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.transformations.record import Part


class Formulated:
    """`problem` has the small problem's columns, and then (h, z₀, z₁) for each unstable neuron."""

    def __init__(
        self, small: Problem, graphs: Sequence[Graph], ranges: Sequence[tuple[Floats, Floats]]
    ) -> None:
        self._lower, self._upper = small.program.lower.tolist(), small.program.upper.tolist()
        self._parts, self._columns = list(small.compiled.parts), list(small.compiled.columns)
        self._below: list[tuple[Floats, Indices, Floats]] = []
        self._equal: list[tuple[Floats, Indices, Floats]] = []
        self._defined: list[int] = []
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
        )

    def completed(self, point: Floats) -> Floats:
        """A point of the small problem, with its neurons."""
        point = np.append(point, np.zeros(len(self._lower) - len(point)))
        for net, columns in self._networks:
            inputs, neurons = np.split(columns, [net.input_size])
            h = point[neurons] = net.values(point[None, inputs])[0, 1 + net.input_size :]
            point[neurons + 1], point[neurons + 2] = h <= 0, h > 0
        return point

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
