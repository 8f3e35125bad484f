"""Write a network into a block: its neurons' bounds, its inputs, and then its layers."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
from pyomo.core import Constraint, Var, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_nn._blocks import values_of
from pyomo_nn.network.bounds import Bounds, NeedsBounds, compute_bounds
from pyomo_nn.network.embedding import embed
from pyomo_nn.network.extend import prepend
from pyomo_nn.network.graph import Network
from pyomo_nn.network.inputs import Inputs
from pyomo_nn.network.magnitudes import magnitude, read_magnitudes
from pyomo_nn.network.smooth import with_room_for_rounding
from pyomo_nn.network.units import definition


def bound_neurons(
    net: Network, given: Inputs, method: str, known: dict[Hashable, Bounds]
) -> tuple[Network, Bounds]:
    """The network from the columns of `given`, and its bounds. Like inputs share them, `known`."""
    whole = net if given.are_the_columns else prepend(given.map, net)
    if (alike := (id(net), method, _fingerprint(given))) not in known:
        try:
            bounds = compute_bounds(whole, given.domain, method)
        except NeedsBounds:
            raise ValueError(given.missing_bound()) from None
        known[alike] = with_room_for_rounding(whole, bounds)
    return whole, known[alike]


def write_network(
    block: BlockData, given: Inputs, whole: Network, bounds: Bounds, before: Mapping[str, BlockData]
) -> None:
    """`before` has the sub-block that each layer had, if the network was written here before."""
    # An attribute, unlike a method, moves along when a rule returns this block.
    block._given, block._stale_reason = given, given.stale_reason
    embedding = block._embedding = embed(block, whole, _write_inputs(block, given), bounds, before)
    rows = [member for member, _ in embedding.relations]
    rows += values_of(block.one_hot) if given.simplices else ()
    read_magnitudes(rows, (v for j, v in enumerate(given.columns) if j not in given.linked))
    embedding.accept_edits()


def _write_inputs(block: BlockData, given: Inputs) -> list[VarData]:
    """Link the inputs that need a variable, write the one-hot rows, and return the columns."""
    columns, (lower, upper) = list(given.columns), np.array(given.domain.box).tolist()
    if given.linked:
        ranges = {i: (lower[j], upper[j]) for j, i in given.linked.items()}
        block.linked_input = Var(list(ranges), bounds=ranges)
        block.input_definition = Constraint(list(ranges))
        for j, i in given.linked.items():
            columns[j] = block.linked_input[i]
            block.input_definition[i] = definition(columns[j], magnitude(given.items[i]))
    if given.simplices:
        block.one_hot = Constraint(range(len(given.simplices)))
        for k, group in enumerate(given.simplices):
            block.one_hot[k] = quicksum(columns[j] for j in group) == 1
    return columns


def _fingerprint(given: Inputs) -> Hashable:
    """Rows of a table that agree in this have the same bounds on their neurons."""
    weight = given.map.weight
    arrays = [weight.indptr, weight.indices, weight.data, given.map.bias, *given.domain.box]
    return tuple(array.tobytes() for array in [*arrays, *given.simplices])
