"""The networks of a compiled model as graphs, and their cuts as part of its pool."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn.enclosures.cells import Cells
from pyomo_nn.enclosures.network_hull import FIRST_CELLS, MOST_INPUTS, Graph, NetworkHull
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.programs.cuts import Member
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.networks import MOST_OUTPUTS

_FIRST_SMOOTH_CELLS = 2048  # Every node of a tree would otherwise split the same ones again.


def has_graph(network: Embedded, program: Program) -> bool:
    """Whether it is a function of a bounded box, of which the model sees only a few values."""
    widths = program.upper - program.lower
    return bool(
        len(network.seen) <= MOST_OUTPUTS
        and 0 < widths[network.inputs].sum() < np.inf
        and widths[network.inputs].min() >= 0
        and (not len(network.conditions) or np.isfinite(widths[network.computed]).all())
    )


def graphs_of(
    networks: Sequence[Embedded], program: Program, remaining: Callable[[], float] = lambda: 1
) -> list[tuple[Graph, list[Embedded]]]:
    """Networks of the same inputs make one graph, whose hull is tighter than theirs together."""
    alike, varies = defaultdict(list), program.lower < program.upper
    for network in networks:
        inputs = network.inputs[varies[network.inputs]]
        alike[tuple(inputs), tuple(network.conditions)].append(network)
    graphs = []
    for (key, _), group in alike.items():
        inputs, nets = np.array(key), []
        for network in group:
            net = replace(network.net, outputs=network.net.outputs[network.seen])
            nets.append(
                net.with_inputs_fixed(~varies[network.inputs], program.lower[network.inputs])
            )
        box = program.lower[inputs], program.upper[inputs]
        cells = Cells(ReluNetwork.side_by_side(nets), *box, program.integer[inputs])
        first_cells = FIRST_CELLS if len(inputs) <= MOST_INPUTS else 1
        first_cells = _FIRST_SMOOTH_CELLS if cells.net.smooth.any() else first_cells
        hull = NetworkHull(cells, first_cells if remaining() else 1)
        columns = np.concatenate([inputs, *(each.computed[each.seen] for each in group)])
        graphs.append((Graph(hull, columns, group[0].conditions), group))
    return graphs


def network_members(
    networks: Sequence[Embedded], program: Program
) -> list[tuple[Member, Embedded]]:
    """The families over `program`'s box, each with its first network. Owners count down from -1."""
    program = replace(program, integer=np.zeros_like(program.integer))
    networks = [network for network in networks if has_graph(network, program)]
    members = []
    for number, (graph, group) in enumerate(graphs_of(networks, program)):
        box = program.lower[graph.columns], program.upper[graph.columns]
        members.append((graph.member(-1 - number, box), group[0]))
    return members
