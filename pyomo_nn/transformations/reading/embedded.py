"""A network in the columns and rows of a program, and networks in series."""

from __future__ import annotations

from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.record import Part, Record


@dataclass(eq=False)
class Embedded:
    """x[computed] = net(x[inputs]), wherever each of the indicators `conditions` is 1.

    The `own_rows` of the program say just that, through the `neurons` and their columns, along with
    the nonlinear constraints whose ids are in `own_nonlinear`. The block gave `computed` the bounds
    `box`. `seen` marks what the other rows, the objective or the user's bounds mention of those.
    """

    net: ReluNetwork
    inputs: Indices
    computed: Indices
    box: Floats
    conditions: Indices
    neurons: list[tuple[Part, Indices]]
    records: list[Record]
    own_rows: Indices
    own_nonlinear: set[int]
    seen: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def indicators(self) -> Indices:
        each = [columns[part.disjunction.domain.size :] for part, columns in self.neurons]
        return np.concatenate([np.zeros(0, dtype=int), *each])

    @property
    def hidden(self) -> Indices:
        return np.delete(self.computed, self.seen)

    def forward_pass(self, point: Floats) -> Floats:
        """The point with this network's values and indicators."""
        point = point.copy()
        point[self.computed] = self.net(point[None, self.inputs])[0]
        for part, columns in self.neurons:
            x, z = np.split(columns, [part.disjunction.domain.size])
            point[z] = np.arange(len(z)) == (
                part.function.piece_at(point[x]) if part.function else 0
            )
        return point


def in_order_of_flow(networks: list[Embedded], program: Program) -> list[Embedded]:
    """A network whose rows look through another's outputs, to its neurons, becomes one with it."""
    owner = np.full(len(program.cost), -1)
    for k, network in enumerate(networks):
        owner[network.computed] = k
    flow, backward = nx.DiGraph(), []
    for k, network in enumerate(networks):
        flow.add_node(k)
        beyond = np.setdiff1d(program.matrix[network.own_rows].indices, network.inputs)
        for before in set(owner[network.inputs].tolist()) - {-1}:
            flow.add_edge(before, k)
            is_alike = np.array_equal(networks[before].conditions, network.conditions)
            backward += [(k, before)] * (is_alike and before in owner[beyond])
    place = {k: number for number, k in enumerate(nx.topological_sort(flow))}
    flow.add_edges_from(backward)  # A network between two that are joined has to join them too.
    groups = nx.condensation(flow)
    members = (groups.nodes[group]["members"] for group in nx.topological_sort(groups))
    joined = [
        _joined([networks[k] for k in sorted(each, key=place.__getitem__)]) for each in members
    ]
    return [network for network in joined if network is not None]


def _joined(series: list[Embedded]) -> Embedded | None:
    """One network for these, each of which reads only those before it."""
    if len(series) == 1:
        return series[0]
    if len({tuple(network.conditions) for network in series}) > 1:
        return None
    computed = np.concatenate([network.computed for network in series])
    inputs = np.setdiff1d(np.concatenate([network.inputs for network in series]), computed)
    builder = Builder(len(inputs), sum(network.net.size for network in series))
    values = dict(zip(inputs.tolist(), builder.inputs, strict=True))
    for network in series:
        x = np.array([values[j] for j in network.inputs.tolist()])
        values |= zip(network.computed.tolist(), builder.through(network.net, x), strict=True)
    return Embedded(
        builder.network(np.array([values[j] for j in computed.tolist()])),
        inputs,
        computed,
        np.vstack([network.box for network in series]),
        series[0].conditions,
        [neuron for network in series for neuron in network.neurons],
        [record for network in series for record in network.records],
        np.concatenate([network.own_rows for network in series]),
        set[int]().union(*(network.own_nonlinear for network in series)),
    )
