"""What a block has embedded: the predictor, the variables that hold its values, and its rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Block, Constraint, Expression, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_constant
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import same_members, values_of
from pyomo_nn._pyomo import components_of
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.expressions.linear import bounds_of
from pyomo_nn.network.as_relus import as_relus, count_relus, fits_densely, has_numeric_form
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import Network
from pyomo_nn.network.units import Units

FORMAT_VERSION = 3


class Values(NamedTuple):
    """`variables[i]` is neuron i of this node, in `units`. It was given the bounds `box[i]`."""

    node: str
    variables: dict[int, VarData]
    units: Units | None
    box: Floats


@dataclass(eq=False)
class Embedding:
    """The `rows` and the `disjunctions` make the `values` those of predictor(inputs).

    They hold within each node's `bounds`. `relations` has the expression that each row, and each
    named Expression, was written with. Everything here follows a model through clones and pickles.
    """

    predictor: Network
    bounds: Bounds | None
    inputs: list[VarData]
    values: list[Values] = field(default_factory=list)
    rows: list[ConstraintData] = field(default_factory=list)
    disjunctions: list[tuple[DisjunctionData, list[DisjunctData]]] = field(default_factory=list)
    relations: list[tuple[Any, Any]] = field(default_factory=list)
    layers: dict[str, BlockData] = field(default_factory=dict)  # the sub-block of each node
    version: int = FORMAT_VERSION

    def add_values(self, node: str, variables: Var, units: Units | None = None) -> None:
        box = np.array([bounds_of(variable) for variable in variables.values()], dtype=float)
        self.values.append(Values(node, dict(variables.items()), units, box.reshape(-1, 2)))

    def add_rows(self, components: Iterable[Component], in_a_disjunct: bool = False) -> None:
        """Those among these components, at any depth."""
        for component in components:
            kind = component.ctype
            if kind in (Constraint, Expression):
                self.relations += [(member, member.expr) for member in values_of(component)]
                self.rows += (
                    values_of(component) if kind is Constraint and not in_a_disjunct else ()
                )
            elif kind is Disjunction:
                self.disjunctions += [(each, list(each.disjuncts)) for each in component.values()]
            elif kind in (Block, Disjunct):
                for block in component.values():
                    self.add_rows(components_of(block), in_a_disjunct or kind is Disjunct)

    @property
    def variables(self) -> list[VarData]:
        return [variable for values in self.values for variable in values.variables.values()]

    def accept_edits(self) -> None:
        """Take the rows as they are now for those that were written."""
        self.relations = [(member, member.expr) for member, _ in self.relations]

    def is_as_written(self) -> bool:
        return all(_is_same(member.expr, was) for member, was in self.relations) and all(
            each.xor and same_members(each.disjuncts, disjuncts)
            for each, disjuncts in self.disjunctions
        )

    def count_neurons(self) -> int | None:
        """Of its numeric form. None if it has none, as with trees."""
        if not has_numeric_form(self.predictor, self.bounds):
            return None
        fits = fits_densely(self.predictor, self.bounds)
        return count_relus(self.predictor, self.bounds) if fits else None

    def function(self) -> ReluNetwork:
        """From `inputs` to `variables`."""
        nodes = tuple(values.node for values in self.values)
        net, rows = as_relus(self.predictor, self.bounds, nodes), []
        for values, (_, span) in zip(self.values, self.predictor._spans(nodes), strict=True):
            own, neurons = net.outputs[span], list(values.variables)
            if values.units is not None:
                own = own - np.outer(values.units.offset, np.eye(1, own.shape[1]))
                own = own / values.units.scale[:, None]
            rows.append(own[neurons])
        return net.with_outputs(np.vstack(rows))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.version > FORMAT_VERSION:
            raise ValueError("This model was built by a later release of pyomo_nn.")


def _is_same(expression: Any, other: Any) -> bool:
    """A copy of a model keeps the identity of everything but a number."""
    if expression is other:
        return True
    return is_constant(expression) and is_constant(other) and value(expression) == value(other)
