"""Writes a network with known bounds into a Pyomo block, layer by layer.

Each layer's values are kept as an affine map of the variables made so far. An unstable neuron
adds a variable and a disjunction. Any other is substituted into the layers that read it, or gets
a variable and one defining row.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Var, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_nn._arrays import Indices, Mask
from pyomo_nn.network import maps
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Activation, Affine, Maximum
from pyomo_nn.network.neurons import expressions, write_maximum, write_segments
from pyomo_nn.network.pieces import Interval, read_by, stable_part, unstable

# Substitute while the rows that read a layer grow by no more than this factor.
MAX_FILL = 1.5


def deserve_variables(values: sparse.csr_array, readers: sparse.csr_array) -> Mask:
    """Which affine neurons get a variable, rather than being substituted out.

    `values` has a row for each neuron, and `readers` a row for each neuron that reads them.
    """
    lengths = np.diff(values.indptr)
    candidates = (lengths > 1) & (np.bincount(readers.indices, minlength=len(lengths)) > 0)
    with_variables = readers.nnz + (lengths[candidates] + 1).sum()
    # A reader gets no more terms than its neurons have together, nor than there are variables.
    terms = (readers != 0) @ np.maximum(lengths, 1)
    substituted = np.minimum(terms, np.count_nonzero(np.bincount(values.indices)) + len(lengths))
    return candidates & (substituted.sum() > MAX_FILL * with_variables)


def embed(block: BlockData, net: Network, variables: Sequence[VarData], bounds: Bounds) -> None:
    """Add `outputs`, equal to net(variables), and a sub-block for each layer that needs one."""
    with PauseGC():
        _Embedding(block, net, variables, bounds).write()


class _Embedding:
    def __init__(
        self, block: BlockData, net: Network, variables: Sequence[VarData], bounds: Bounds
    ) -> None:
        self.block, self.net, self.bounds = block, net, bounds
        self.variables = list(variables)
        self.values = {INPUT: maps.identity(net.input_size)}
        self.needed = self._needed()
        self.idle = np.ones(net.input_size, dtype=bool)

    def write(self) -> None:
        output, block = self.net._output, self.block
        every = np.arange(self.net.output_size)
        block.outputs = _bounded_variables(self.bounds[output], every)
        block.output_definition = Constraint(every.tolist())
        for name, layer, sources in self.net._steps():
            x = maps.stack([self.values[source] for source in sources], len(self.variables))
            self.values[name] = self._write_layer(name, layer, x, self.bounds[sources[0]])
        for i, value in self._expressions(self.values[output], every).items():
            block.output_definition[i] = block.outputs[i] == value
        if self.idle.any():
            # A solver gives values only to variables in some row. This one never binds.
            total = quicksum(self.variables[j] for j in np.flatnonzero(self.idle))
            least = float(self.bounds[INPUT].lower[self.idle].sum())
            block.idle_inputs = Constraint(expr=total >= least - abs(least) - 1)

    def _expressions(self, values: Affine, rows: Indices) -> dict[int, Any]:
        mentioned = values.weight[rows].indices
        self.idle[mentioned[mentioned < len(self.idle)]] = False
        return expressions(values, rows, self.variables)

    def _needed(self) -> dict[str, Mask]:
        """The neurons that vary, and on which the outputs depend. The others are left out."""
        needed = {name: np.zeros(len(b.lower), dtype=bool) for name, b in self.bounds.items()}
        needed[self.net._output][:] = True
        for name, layer, sources in reversed(list(self.net._steps())):
            needed[name] &= self.bounds[name].varies
            if isinstance(layer, Affine):
                read = needed[name] @ abs(layer.weight) > 0
            else:
                read = read_by(layer, self.bounds[sources[0]], needed[name])
            for source, span in self._spans(sources):
                needed[source] |= read[span]
        return needed

    def _spans(self, sources: tuple[str, ...]) -> list[tuple[str, slice]]:
        """Where each source lies in what a layer reads."""
        ends = np.cumsum([0] + [self.net._layer(source).size for source in sources])
        return [(source, slice(ends[k], ends[k + 1])) for k, source in enumerate(sources)]

    def _readers(self, name: str) -> sparse.csr_array:
        """The weights that later affine layers put on this node's neurons."""
        parts = [sparse.csr_array((0, self.net._layer(name).size))]
        for reader in self.net.graph.successors(name):
            layer, sources = self.net._layer(reader), self.net.graph.nodes[reader]["sources"]
            if isinstance(layer, Affine):
                rows = layer.weight[np.flatnonzero(self.needed[reader])]
                parts += [rows[:, span] for source, span in self._spans(sources) if source == name]
        return sparse.vstack(parts, format="csr")

    def _write_layer(
        self, name: str, layer: Affine | Activation, x: Affine, x_bounds: Interval
    ) -> Affine:
        bounds, needed = self.bounds[name], self.needed[name]
        if isinstance(layer, Affine):
            linear, split = layer, np.zeros(layer.size, dtype=bool)
        else:
            linear, split = stable_part(layer, x_bounds), unstable(layer, x_bounds) & needed
        values = maps.compose(maps.only_rows(linear, needed), x)
        values = Affine(values.weight, np.where(bounds.varies, values.bias, bounds.lower))
        defined = deserve_variables(values.weight, self._readers(name))
        neurons = np.flatnonzero(split | defined)
        if not len(neurons):
            return values

        block = Block(concrete=True)
        self.block.add_component(unique_component_name(self.block, _identifier(name)), block)
        block.y = _bounded_variables(bounds, neurons)
        if defined.any():
            rows = self._expressions(values, np.flatnonzero(defined))
            block.definition = Constraint(list(rows))
            for i, value in rows.items():
                block.definition[i] = block.y[i] == value
        if not isinstance(layer, Affine) and split.any():
            f = self._expressions(x, np.flatnonzero(read_by(layer, x_bounds, split)))
            if isinstance(layer, Maximum):
                write_maximum(block, layer, x_bounds, np.flatnonzero(split), f)
            else:
                write_segments(block, layer, x_bounds, np.flatnonzero(split), f)
        values = maps.with_variables(values, neurons, first=len(self.variables))
        self.variables += block.y.values()
        return values


def _bounded_variables(bounds: Interval, indices: Indices) -> Var:
    pairs = zip(bounds.lower[indices].tolist(), bounds.upper[indices].tolist(), strict=True)
    return Var(indices.tolist(), bounds=dict(zip(indices.tolist(), pairs, strict=True)))


def _identifier(name: str) -> str:
    """A node's name, such as "/1/Relu", as an attribute that a user can type."""
    name = re.sub(r"\W+", "_", name).strip("_")
    return name if name.isidentifier() and not hasattr(Block(), name) else f"layer_{name}"
