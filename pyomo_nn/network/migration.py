"""The `Embedding` of a block from a pickle of version 1 or 2, which stored none."""

from __future__ import annotations

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.repn import generate_standard_repn

from pyomo_nn.network.embedded import Embedding
from pyomo_nn.network.embedding import identifier
from pyomo_nn.network.extend import prepend
from pyomo_nn.network.graph import INPUT
from pyomo_nn.network.layers import Smooth
from pyomo_nn.network.units import Units

_OWN = ("output_definition", "halfway_input_tie", "scaled_input_tie")


def embedding_of(block: BlockData) -> Embedding | None:
    """Its own; or one without `bounds`, by the names of its parts. Those may have been edited."""
    if (stored := vars(block).get("_embedding")) is not None:
        return stored
    given, net = block._given, block._network
    net = net if given.are_the_columns else prepend(given.map, net)
    inputs = [
        block.linked_input[given.linked[j]] if j in given.linked else column
        for j, column in enumerate(given.columns)
    ]
    if len({identifier(name) for name in net.graph}) < len(net.graph):
        return None
    embedding, parts = Embedding(net, None, inputs), [block.component(name) for name in _OWN]
    embedding.add_values(net._output, block.outputs)
    units = Units(np.zeros(len(inputs)), np.ones(len(inputs)))
    for name in ("halfway_input", "scaled_input"):
        if (scaled := block.component(name)) is not None:
            embedding.add_values(INPUT, scaled, units := _units(block, name, units))
    for name, layer, sources in net._steps():
        own = block.component(identifier(name))
        if isinstance(own, BlockData) and own.component("y") is not None:
            parts.append(own)
            embedding.add_values(name, own.y)
            if own.component("scaled_y") is not None:
                units = Units(np.zeros(layer.size), np.ones(layer.size))
                embedding.add_values(name, own.scaled_y, _units(own, "scaled_y", units))
            if isinstance(layer, Smooth):
                embedding.add_values(sources[0], own.f)
                embedding.relations += [(row, relation) for row, relation, *_ in own._curves]
    embedding.add_rows(part for part in parts if part is not None)
    return embedding


def _units(block: BlockData, name: str, before: Units) -> Units:
    """Of the variables of this name, whose ties are to variables in the units `before`."""
    offset, scale = before.offset.copy(), before.scale.copy()
    for i, tie in block.component(f"{name}_tie").items():
        row, scaled = (
            generate_standard_repn(tie.body, compute_values=True),
            block.component(name)[i],
        )
        terms = {v is scaled: a for v, a in zip(row.linear_vars, row.linear_coefs, strict=True)}
        if len(terms) < 2:  # One is fixed, so no units can be told, and the check will say so.
            continue
        offset[i] -= scale[i] * row.constant / terms[False]
        scale[i] *= -terms[True] / terms[False]
    return Units(offset, scale)
