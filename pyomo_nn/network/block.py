"""A trained network as a Pyomo block over the caller's own inputs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Block, Reference, Set, value
from pyomo.core.base.block import ScalarBlock

from pyomo_nn.network.build import bound_neurons, write_network
from pyomo_nn.network.graph import Network
from pyomo_nn.network.inputs import read_groups, read_inputs
from pyomo_nn.network.naming import find_output
from pyomo_nn.network.tables import OutputsOfOneRow, Samples, key_of, read_samples


class NetworkBlock(ScalarBlock):
    """`outputs` = net(`inputs`), with a Disjunction for each neuron that its bounds leave unstable.

    A smooth neuron gets a nonlinear row, so a network of those alone needs no transformation.

    `inputs` is an indexed Var, or a (nested) sequence of Vars, linear expressions and numbers.
    A dict, Series, data frame or Var that is labelled with `net.input_names`, or with the
    categories of a column, is matched by name. For ReLUs and trees its variables need bounds:
    their own, or those that the model implies when the block is built.

    A table with a sample in each row, such as a data frame, embeds the network once for each, as
    `rows[row].nn`. Then `outputs` is indexed by `[row, j]`, with the table's own row labels.

    `bounds` says how the neurons' bounds are found: "interval", "linear", "lp", or "auto" for as
    many LPs as pay. `one_hot` lists groups of inputs, by their position in the network or as
    variables, that sum to one; by default, those that `net` records.

    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(2), bounds=(0, 1))
    >>> m.nn = NetworkBlock(Network.from_layers([([[1, 1]], [-1.5], "relu")]), inputs=m.x)
    >>> print(m.nn.relu1.on[0].output.expr)
    nn.relu1.y[0]  ==  (x[0] + x[1] - 1.5)
    """

    inputs: Any
    outputs: Any

    def __init__(
        self,
        net: Network,
        inputs: Any,
        *,
        bounds: str = "auto",
        one_hot: Iterable[Any] | None = None,
    ) -> None:
        # Everything is built here, so that bad input raises before a model holds the block.
        if not isinstance(net, Network):
            raise TypeError(
                f"NetworkBlock takes a Network, not {type(net).__name__}; use pyomo_nn.load first"
            )
        samples = inputs if isinstance(inputs, Samples) else read_samples(inputs, net)
        if len(samples.rows) > 1:
            self._write_table(net, samples, bounds, one_hot)
            return
        ((label, items),) = samples.rows.items()
        groups = net.graph.graph.get("one_hot", ()) if one_hot is None else one_hot
        given = read_inputs(items, read_groups(groups, items), samples.model_of)
        whole, neuron_bounds = bound_neurons(net, given, bounds, samples.bounds)

        super().__init__(concrete=True)
        self.inputs, self._network, self._bounds_method = tuple(items), net, bounds
        write_network(self, given, whole, neuron_bounds, before={})
        if label is not None:
            self.outputs.__class__, self.outputs._row = OutputsOfOneRow, key_of(label)

    def _write_table(
        self, net: Network, samples: Samples, bounds: str, one_hot: Iterable[Any] | None
    ) -> None:
        blocks = {}
        for label, groups in samples.groups(one_hot).items():
            row = replace(samples, rows={None: samples.rows[label]})
            try:
                blocks[label] = NetworkBlock(net, row, bounds=bounds, one_hot=groups)
            except ValueError as error:
                raise ValueError(f"row {label!r}: {error}") from None

        super().__init__(concrete=True)
        self.inputs = {label: block.inputs for label, block in blocks.items()}
        self._network = net
        dimensions = {len(key_of(label)) for label in blocks}
        dimension = dimensions.pop() if len(dimensions) == 1 else None
        self.rows = Block(Set(initialize=list(blocks), dimen=dimension))
        for label, block in blocks.items():
            self.rows[label].nn = block
        self.outputs = Reference(
            {(*key_of(row), j): y for row, each in blocks.items() for j, y in each.outputs.items()}
        )

    def output(self, name: Hashable, *row: Hashable) -> Any:
        """The output that has this name in `net.output_names`; a list, if it has several entries.

        For a table, give the row too, or get a dict with the output of each row.
        """
        places = find_output(self._network, name)
        if isinstance(self.inputs, dict) and not row:
            return {label: self.output(name, label) for label in self.inputs}
        found = [self.outputs[(*row, j) if row else j] for j in places]
        return found[0] if len(found) == 1 else found

    def residual(self) -> float:
        """The largest difference between `outputs` and a forward pass at the inputs' values."""
        if isinstance(self.inputs, dict):
            return max(row.nn.residual() for row in self.rows.values())
        outputs = [variable.value for variable in self.outputs.values()]
        if None in outputs:
            raise ValueError(f"the outputs of {self.name} have no values; solve the model first")
        # A solver gives no value to a variable that no row mentions, and then any value will do.
        values = [value(column, exception=False) for column in self._given.columns]
        columns = np.array(values, dtype=float)
        columns = np.where(np.isnan(columns), np.clip(0, *self._given.domain.box), columns)
        inputs = self._given.map.forward(columns)
        return float(abs(self._network(inputs) - outputs).max())
