"""What a solver needs to branch on a network's inputs in place of its neurons.

At a node, the cells inside the node's box give bounds and local network cuts. As the box shrinks,
the hull closes in on the network.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.enclosures.network_hull import Graph, NetworkSeparator
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.solvers.problems.scale import Scale

_ON_THE_GRAPH = 1e-7  # of an output's unit
_EFFORT = 32
_WORTHWHILE = 0.1  # of a miss: what a cut has to mend, and what another miss has to reach


class InputBranching:
    """One node's view of the networks. It speaks in the solver's scaled columns."""

    def __init__(self, graphs: Sequence[Graph], scale: Scale) -> None:
        self.graphs, self._scale, self._width = graphs, scale, len(scale.columns.unit)
        self.columns = np.unique(np.concatenate([[*g.columns, *g.conditions] for g in graphs]))
        self.is_smooth = any(graph.is_smooth for graph in graphs)

    def within(self, lower: Floats, upper: Floats) -> InputBranching | None:
        """The view from a node with these bounds on `columns`; None if it is empty."""
        lower, upper, graphs = self._unscaled(lower), self._unscaled(upper), []
        for graph in self.graphs:
            hull, low, high = graph.hull, lower[graph.columns], upper[graph.columns]
            if (np.maximum(low - hull.lower, hull.upper - high) > 0.15 * hull.widths).any():
                hull = hull.copy()
                # A solver's bounds are right only to its tolerance.
                slack = (
                    1e-7 * (self._scale.columns.unit * ~self._scale.columns.integer)[graph.columns]
                )
                if not hull.restrict(
                    low - slack, high + slack, np.zeros((0, len(low))), np.zeros(0)
                ):
                    return None
            graphs.append(graph if hull is graph.hull else replace(graph, hull=hull))
        return InputBranching(graphs, self._scale)

    def box(self) -> tuple[Floats, Floats]:
        """The bounds on `columns` that the cells imply."""
        lower, upper = np.full(self._width, -np.inf), np.full(self._width, np.inf)
        for graph in self.graphs:
            np.maximum.at(lower, graph.columns, graph.hull.lower)
            np.minimum.at(upper, graph.columns, graph.hull.upper)
        scaled = self._scale.columns.scaled
        return scaled(lower)[self.columns], scaled(upper)[self.columns]

    def holds(self, values: Floats) -> bool:
        """Whether y = f(x) for every network."""
        return bool(self._misses(self._unscaled(values)).max() <= _ON_THE_GRAPH)

    def cuts(self, values: Floats) -> Cuts:
        """Valid at this node and below it. One that mends little of a miss is not worth a round."""
        point, found = self._unscaled(values), []
        misses = self._misses(point)
        for k in np.flatnonzero(misses > max(_ON_THE_GRAPH, _WORTHWHILE * misses.max())).tolist():
            graph = self.graphs[k]
            miss = np.linalg.norm(_errors(graph, point) / graph.hull.widths[len(graph.inputs) :])
            separator = NetworkSeparator([graph.member(k)], self._width, _EFFORT)
            found.append(separator.separate(point, _WORTHWHILE * float(miss)))
        cuts = Cuts.stack(found, self._width)
        return self._scale.cuts(cuts) if len(cuts) else cuts

    def branch(self, values: Floats, lower: Floats, upper: Floats) -> tuple[int, float] | None:
        """A place in `columns`, and where to split it: in the network that misses by most."""
        point = self._unscaled(values)
        misses = self._misses(point)
        for k in np.argsort(-misses)[: np.count_nonzero(misses > _ON_THE_GRAPH)]:
            graph = self.graphs[k]
            places = np.searchsorted(self.columns, graph.inputs)
            spread = graph.hull.spread(point[graph.columns]) + 1e-3
            spread[(upper - lower)[places] < 1e-7] = 0
            if spread.any():
                j = int(places[spread.argmax()])
                return j, (2 * values[j] + lower[j] + upper[j]) / 4
        return None

    def _misses(self, point: Floats) -> Floats:
        """How far each network's outputs are off, as far as it is switched on."""
        misses, unit = np.zeros(len(self.graphs)), self._scale.columns.unit
        for k, graph in enumerate(self.graphs):
            if (weight := graph.weight(point)) > 1e-6:
                misses[k] = weight * (abs(_errors(graph, point)) / unit[graph.outputs]).max()
        return misses

    def _unscaled(self, values: Floats) -> Floats:
        point = np.zeros(self._width)
        point[self.columns] = values
        return self._scale.columns.unscaled(point)


def _errors(graph: Graph, point: Floats) -> Floats:
    return graph.net(point[None, graph.inputs])[0] - point[graph.outputs]
