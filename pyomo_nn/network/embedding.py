"""Writes a network with known bounds into a Pyomo block, layer by layer.

Each layer's values are kept as an affine map of the variables made so far. An unstable neuron adds
a variable and a disjunction, and a smooth one two variables and two rows. Any other is substituted
into the layers that read it, or gets a variable and one defining row. Where a value's own units
would trouble a solver, the rows use a second variable in better `units`, and one row ties the two.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Expression, Var, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._pyomo import components_of
from pyomo_nn.expressions.linear import bounds_of
from pyomo_nn.network import maps
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.embedded import Embedding
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.inherit import inherit
from pyomo_nn.network.layers import Affine, Curved, Maximum, Nonlinear, Power, Product, Smooth, Step
from pyomo_nn.network.neurons import expressions, write_maximum, write_segments
from pyomo_nn.network.pieces import Interval, read_by, stable_part, unstable
from pyomo_nn.network.products import factor_units, write_power, write_product
from pyomo_nn.network.site import Site, Unscaled
from pyomo_nn.network.smooth import write_smooth
from pyomo_nn.network.trees.disjunctions import write_trees
from pyomo_nn.network.trees.ensemble import Trees
from pyomo_nn.network.units import Units, choose_units, definition

# Substitute while the rows that read a layer grow by no more than this factor. A variable for
# every stable neuron slows `solve`, though SCIP's defaults would like the sparser rows.
MAX_FILL = 1.5

# For each kind of `Nonlinear` layer, what writes its rows, given the layer and a `Site`.
WRITERS: dict[type[Nonlinear], Callable[[Any, Site], None]] = {
    Power: write_power,
    Product: write_product,
    Smooth: write_smooth,
    Trees: write_trees,
}

_EMPTY_BLOCK = Block()


def deserve_variables(values: sparse.csr_array, readers: Indices, read: Indices) -> Mask:
    """Which affine neurons get a variable, rather than being substituted out.

    `values` has a row for each neuron. Later neuron readers[k] has a weight on neuron read[k].
    """
    lengths = np.diff(values.indptr)
    candidates = (lengths > 1) & (np.bincount(read, minlength=len(lengths)) > 0)
    if not candidates.any():
        return candidates
    with_variables = len(read) + (lengths[candidates] + 1).sum()
    # A reader gets no more terms than its neurons have together, nor than there are variables.
    terms = np.bincount(readers, np.maximum(lengths, 1)[read])
    substituted = np.minimum(terms, np.count_nonzero(np.bincount(values.indices)) + len(lengths))
    return candidates & (substituted.sum() > MAX_FILL * with_variables)


def embed(
    block: BlockData,
    net: Network,
    variables: Sequence[VarData],
    bounds: Bounds,
    before: Mapping[str, BlockData] | None = None,
) -> Embedding:
    """Add `outputs`, equal to net(variables), and a sub-block for each layer that needs one.

    A layer inherits the variables of the sub-block that it had `before`.
    """
    with PauseGC():
        writer, others = (
            _Writer(block, net, variables, bounds, before or {}),
            len(components_of(block)),
        )
        writer.write()
        writer.embedding.add_rows(components_of(block)[others:])
    return writer.embedding


class _Writer:
    def __init__(
        self,
        block: BlockData,
        net: Network,
        variables: Sequence[VarData],
        bounds: Bounds,
        before: Mapping[str, BlockData],
    ) -> None:
        self.block, self.net, self.bounds, self.before = block, net, bounds, before
        self.given, self.variables = list(variables), list(variables)
        self.embedding = Embedding(net, bounds, self.given)
        self.values: dict[str, Affine] = {}
        self.units = choose_units(net, bounds)
        self.needed = self._needed()
        self.idle = np.isfinite(bounds[INPUT].lower)
        self.start = _starting_values(net, variables, bounds)

    def write(self) -> None:
        output, block = self.net._output, self.block
        every = np.arange(self.net.output_size)
        if block.component("outputs") is None:
            block.outputs = Var(every.tolist())
        for i, ends in enumerate(np.transpose(self.bounds[output]).tolist()):
            block.outputs[i].bounds = ends
        self.embedding.add_values(output, block.outputs)
        _initialize(block.outputs, self.start.get(output))
        block.output_definition = Constraint(every.tolist())
        self.values[INPUT] = self._write_inputs()
        for name, layer, sources in self.net._steps():
            x = maps.stack([self.values[source] for source in sources], len(self.variables))
            self.values[name] = self._write_layer(name, layer, x, self.bounds[sources[0]])
        for i, value in self._expressions(self.values[output], every).items():
            block.output_definition[i] = definition(block.outputs[i], value)
        if self.idle.any():
            # A solver gives values only to variables in some row. This one never binds.
            total = quicksum(self.variables[j] for j in np.flatnonzero(self.idle))
            least = float(self.bounds[INPUT].lower[self.idle].sum())
            block.idle_inputs = Constraint(expr=total >= least - abs(least) - 1)

    def _write_inputs(self) -> Affine:
        box, needed, start = self.bounds[INPUT], self.needed[INPUT], self.start.get(INPUT)
        units, (first, second) = self.units[INPUT], self.units[INPUT].in_two_steps()
        for name, step, own in (("halfway_input", first, first), ("scaled_input", second, units)):
            box, inputs = step.interval(box), np.flatnonzero(step.changed & needed)
            start = step.of(start)
            if len(inputs):
                scaled, ties = _bounded_variables(box, inputs), Constraint(inputs.tolist())
                self.block.add_component(name, scaled)
                self.block.add_component(f"{name}_tie", ties)
                self.embedding.add_values(INPUT, scaled, own)
                _initialize(scaled, start)
                for j in inputs.tolist():
                    ties[j] = step.tie(j, scaled[j], self.variables[j])
                    self.variables[j], self.idle[j] = scaled[j], False
        return units.restore(maps.identity(self.net.input_size), units.changed & needed)

    def _note_inputs_of(self, values: Affine, rows: Indices) -> None:
        chosen = np.zeros(values.size, dtype=bool)
        chosen[rows] = True
        mentioned = values.weight.indices[chosen[values.rows_of_weights()]]
        self.idle[mentioned[mentioned < len(self.idle)]] = False

    def _expressions(self, values: Affine, rows: Indices) -> dict[int, Any]:
        self._note_inputs_of(values, rows)
        return expressions(values, rows, self.variables)

    def _needed(self) -> dict[str, Mask]:
        """The neurons that vary, and on which the outputs depend. The others are left out."""
        needed = {name: np.zeros(len(b.lower), dtype=bool) for name, b in self.bounds.items()}
        needed[self.net._output][:] = True
        for name, layer, sources in reversed(list(self.net._steps())):
            needed[name] &= self.bounds[name].varies
            if isinstance(layer, Affine):
                read = np.zeros(layer.weight.shape[1], dtype=bool)
                read[_terms_of(layer, needed[name])[1]] = True
            elif isinstance(layer, Nonlinear):
                read = layer.reads(needed[name])
            else:
                read = read_by(layer, self.bounds[sources[0]], needed[name])
            for source, span in self.net._spans(sources):
                needed[source] |= read[span]
        return needed

    def _readers(self, name: str) -> tuple[Indices, Indices]:
        """For each weight that a later affine layer puts on this node: which neuron, on which."""
        pairs, first = [np.zeros((2, 0), dtype=int)], 0
        for reader in self.net.graph.successors(name):
            layer, sources = self.net._layer(reader), self.net.graph.nodes[reader]["sources"]
            if not isinstance(layer, Affine):
                continue
            rows, columns = _terms_of(layer, self.needed[reader])
            for source, span in self.net._spans(sources):
                if source == name:
                    within = (span.start <= columns) & (columns < span.stop)
                    pairs.append(np.array([first + rows[within], columns[within] - span.start]))
                    first += layer.size
        readers, read = np.concatenate(pairs, axis=1)
        return readers, read

    def _write_layer(self, name: str, layer: Step, x: Affine, x_bounds: Interval) -> Affine:
        bounds, needed, units = self.bounds[name], self.needed[name], self.units[name]
        if isinstance(layer, Affine):
            linear, split = layer, np.zeros(layer.size, dtype=bool)
        elif isinstance(layer, Nonlinear):
            nothing = sparse.csr_array((layer.size, x.size))
            linear, split = Affine(nothing, np.zeros(layer.size)), needed
        else:
            linear, split = stable_part(layer, x_bounds), unstable(layer, x_bounds) & needed
        values = maps.compose(maps.only_rows(linear, needed), x)
        values = Affine(values.weight, np.where(bounds.varies, values.bias, bounds.lower))
        defined = deserve_variables(values.weight, *self._readers(name))
        neurons = np.flatnonzero(split | defined)
        if not len(neurons):
            return values

        block, before = Block(concrete=True), self.before.get(name)
        self.embedding.layers[name] = block
        self.block.add_component(unique_component_name(self.block, identifier(name)), block)
        y = _working_variables(block, bounds, units, neurons, before)
        if defined.any():
            rows = self._expressions(values, np.flatnonzero(defined))
            block.definition = Constraint(list(rows))
            for i, value in rows.items():
                block.definition[i] = y[i] == units.measure(i, value)
        if isinstance(layer, Curved):
            self._note_inputs_of(x, np.flatnonzero(layer.reads(needed) & x_bounds.varies))
        if isinstance(layer, Nonlinear):
            WRITERS[type(layer)](layer, self._site(block, y, units, x, x_bounds, before))
        elif not isinstance(layer, Affine) and split.any():
            f = self._expressions(x, np.flatnonzero(read_by(layer, x_bounds, split)))
            block.f = Expression(list(f), initialize=f)
            unstable_y = {i: y[i] for i in np.flatnonzero(split).tolist()}
            if isinstance(layer, Maximum):
                write_maximum(block, layer, x_bounds, unstable_y, units, before)
            else:
                write_segments(block, layer, x_bounds, unstable_y, units, before)
        if isinstance(layer, Curved):
            source = self.net.graph.nodes[name]["sources"][0]
            own = None if isinstance(layer, Smooth) else factor_units(x_bounds)
            self.embedding.add_values(source, block.f, own)
            _initialize(block.f, own.of(self.start[source]) if own else self.start[source])
        self.embedding.add_values(name, block.y)
        if block.component("scaled_y") is not None:
            self.embedding.add_values(name, block.scaled_y, units)
        _initialize(block.y, self.start.get(name))
        _initialize(y, units.of(self.start.get(name)))
        values = maps.with_variables(values, neurons, first=len(self.variables))
        self.variables += y.values()
        return units.restore(values, split | defined)

    def _site(
        self,
        block: BlockData,
        y: dict[int, VarData],
        units: Units,
        x: Affine,
        x_bounds: Interval,
        before: BlockData | None,
    ) -> Site:
        unscaled = self.given + self.variables[len(self.given) :]
        rescaled = np.flatnonzero(
            [a is not b for a, b in zip(unscaled, self.variables, strict=True)]
        )
        own = Unscaled(x, unscaled, self.block._given)
        if len(rescaled):
            offset, scale = np.zeros(len(unscaled)), np.ones(len(unscaled))
            offset[rescaled], scale[rescaled] = (part[rescaled] for part in self.units[INPUT])
            scaling = Affine(sparse.diags_array(1 / scale, format="csr"), -offset / scale)
            own = Unscaled(maps.compose(x, scaling), unscaled, self.block._given)
        return Site(self.net, block, y, units, x, x_bounds, self.variables, own, before)


def _starting_values(
    net: Network, variables: Sequence[VarData], bounds: Bounds
) -> dict[str, Floats]:
    """For a local solver, a forward pass: from the inputs' values, or else their middles."""
    if not any(isinstance(layer, Curved) for _, layer, _ in net._steps()):
        return {}
    lower, upper = bounds[INPUT]
    given = np.array([variable.value for variable in variables], dtype=float)
    middle = np.nan_to_num(lower / 2, neginf=0) + np.nan_to_num(upper / 2, posinf=0)
    x = np.clip(np.where(np.isnan(given), middle, given), lower, upper)
    return {name: values[0] for name, values in net._values(x[None]).items()}


def _initialize(variables: Var | dict[int, VarData], values: Floats | None) -> None:
    if values is not None:
        for i, variable in variables.items():
            variable.set_value(
                float(np.clip(values[i], *bounds_of(variable))), skip_validation=True
            )


def _terms_of(layer: Affine, neurons: Mask) -> tuple[Indices, Indices]:
    """The row and the column of each weight of these neurons."""
    rows = layer.rows_of_weights()
    chosen = neurons[rows] & (layer.weight.data != 0)
    return rows[chosen], layer.weight.indices[chosen]


def _working_variables(
    block: BlockData, bounds: Interval, units: Units, neurons: Indices, before: BlockData | None
) -> dict[int, VarData]:
    """Add `y`, and return for each neuron the variable that the rows are to use."""
    block.y = _bounded_variables(bounds, neurons)
    inherit(block.y, before)
    rescaled = neurons[units.changed[neurons]]
    if not len(rescaled):
        return dict(block.y.items())
    block.scaled_y = _bounded_variables(units.interval(bounds), rescaled)
    block.scaled_y_tie = Constraint(rescaled.tolist())
    for i, scaled in block.scaled_y.items():
        block.scaled_y_tie[i] = units.tie(i, scaled, block.y[i])
    return dict(block.y.items()) | dict(block.scaled_y.items())


def _bounded_variables(bounds: Interval, indices: Indices) -> Var:
    pairs = zip(bounds.lower[indices].tolist(), bounds.upper[indices].tolist(), strict=True)
    return Var(indices.tolist(), bounds=dict(zip(indices.tolist(), pairs, strict=True)))


def identifier(name: str) -> str:
    """A node's name, such as "/1/Relu", as an attribute that a user can type."""
    name = re.sub(r"\W+", "_", name).strip("_")
    return name if name.isidentifier() and not hasattr(_EMPTY_BLOCK, name) else f"layer_{name}"
