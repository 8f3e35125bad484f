"""A trained network as a Pyomo block over the caller's own inputs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, quicksum, value
from pyomo.core.base.block import ScalarBlock
from pyomo.core.base.var import VarData

from pyomo_nn.network.arguments import arrange
from pyomo_nn.network.bounds import compute_bounds
from pyomo_nn.network.embedding import embed
from pyomo_nn.network.extend import prepend
from pyomo_nn.network.graph import Network
from pyomo_nn.network.inputs import Inputs, read_groups
from pyomo_nn.network.units import definition


class NetworkBlock(ScalarBlock):
    """`outputs` = net(`inputs`), with a Disjunction for each neuron that bounds do not settle.

    `inputs` is an indexed Var, or a (nested) sequence of Vars, linear expressions and numbers.
    A dict, Series, data frame or Var that is labelled with `net.input_names`, or with the
    categories of a column, is matched by name. Every variable in it needs finite bounds.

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
        items = arrange(inputs, net)
        groups = net.graph.graph.get("one_hot", ()) if one_hot is None else one_hot
        given = Inputs(items, read_groups(groups, items))
        whole = net if given.are_the_columns else prepend(given.map, net)
        neuron_bounds = compute_bounds(whole, given.domain, bounds)

        super().__init__(concrete=True)
        self.inputs = tuple(items)
        self._network, self._given = net, given
        # An attribute, unlike a method, moves along when a rule returns this block.
        self._stale_reason = given.stale_reason
        embed(self, whole, self._write_inputs(given), neuron_bounds)

    def _write_inputs(self, given: Inputs) -> list[VarData]:
        """Link the inputs that need a variable, write the one-hot rows, and return the columns."""
        columns, (lower, upper) = list(given.columns), np.array(given.domain.box).tolist()
        if given.linked:
            ranges = {i: (lower[j], upper[j]) for j, i in given.linked.items()}
            self.linked_input = Var(list(ranges), bounds=ranges)
            self.input_definition = Constraint(list(ranges))
            for j, i in given.linked.items():
                columns[j] = self.linked_input[i]
                self.input_definition[i] = definition(columns[j], given.items[i])
        if given.simplices:
            self.one_hot = Constraint(range(len(given.simplices)))
            for k, group in enumerate(given.simplices):
                self.one_hot[k] = quicksum(columns[j] for j in group) == 1
        return columns

    def residual(self) -> float:
        """The largest difference between `outputs` and a forward pass at the inputs' values."""
        outputs = [variable.value for variable in self.outputs.values()]
        if None in outputs:
            raise ValueError(f"the outputs of {self.name} have no values; solve the model first")
        # A solver gives no value to a variable that no row mentions, and then any value will do.
        values = [value(column, exception=False) for column in self._given.columns]
        columns = np.array(values, dtype=float)
        columns = np.where(np.isnan(columns), self._given.domain.lower, columns)
        inputs = self._given.map.forward(columns)
        return float(abs(self._network(inputs) - outputs).max())
