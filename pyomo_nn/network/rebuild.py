"""Build a network again in its block, for inputs that have changed."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._blocks import blocks_around, root_of
from pyomo_nn._pyomo import bounds_and_domain, set_bounds
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.build import bound_neurons, write_network
from pyomo_nn.network.embedded import Embedding
from pyomo_nn.network.graph import INPUT
from pyomo_nn.network.inputs import read_inputs
from pyomo_nn.network.pieces import Interval

_BESIDE_THE_LAYERS = (
    *("linked_input", "input_definition", "one_hot", "output_definition", "idle_inputs"),
    *("halfway_input", "halfway_input_tie", "scaled_input", "scaled_input_tie"),
)


class Rebuild:
    """Making one takes the network's rows off its block, and its bounds off its variables.

    So nothing can lean on them any more. `outputs` stays, and so does all that the user added.
    """

    def __init__(self, block: BlockData) -> None:
        self.block, self._old = block, block._embedding
        self._layers: dict[str, BlockData] = self._old.layers
        self._read = [v for item in block.inputs for v in identify_variables(item)]
        self.variables = ComponentSet(self._old.variables)
        self._users_bounds = {
            id(variable): _users_bounds(variable, given, variable.parent_block() is block)
            for variable, given in _with_given_bounds(self._old)
        }
        for variable in self._old.variables:
            set_bounds(variable, *self._users_bounds[id(variable)])
        beside = (block.component(name) for name in _BESIDE_THE_LAYERS)
        self._removed = [*self._layers.values(), *(each for each in beside if each is not None)]
        for component in self._removed:
            block.del_component(component)

    def reads(self, other: Rebuild) -> bool:
        return any(variable in other.variables for variable in self._read)

    def write(self, model: ModelBounds, used: ComponentSet, known: dict[Hashable, Bounds]) -> None:
        """The `used` variables are those of the user's rows. `known` is for `bound_neurons`."""
        block, kept = self.block, self._inner_variables_in_use(used)
        given = read_inputs(block.inputs, block._given.groups, lambda _: model)
        whole, bounds = bound_neurons(block._network, given, block._bounds_method, known)
        if kept:  # A neuron that is stable now would lose its variables.
            bounds = _covering(bounds, self._old.bounds)
        write_network(block, given, whole, bounds, self._layers)
        for variable in kept:
            if root_of(variable) is not root_of(block):
                raise ValueError(f"the model uses '{variable.name}', which it would no longer have")
        for variable, box in _with_given_bounds(block._embedding):
            own = self._users_bounds.get(id(variable), (None, None))
            if any(bound is not None for bound in own):
                _impose(variable, own, box)

    def _inner_variables_in_use(self, used: ComponentSet) -> list[Any]:
        removed = set(map(id, self._removed))
        indicators = [d.binary_indicator_var for _, own in self._old.disjunctions for d in own]
        held = [v for v in self._old.variables + indicators if v.fixed]
        held += [
            v for v in self._old.variables if any(b is not None for b in self._users_bounds[id(v)])
        ]
        return [
            v
            for v in [*used, *held]
            if not removed.isdisjoint(map(id, [v.parent_component(), *blocks_around(v)]))
        ]


def _with_given_bounds(embedding: Embedding) -> Iterator[tuple[VarData, Any]]:
    """Each variable, with its line of the box that the network gave it."""
    for values in embedding.values:
        yield from zip(values.variables.values(), values.box, strict=True)


def _users_bounds(variable: VarData, given: Any, is_output: bool) -> tuple[Any, ...]:
    """As they are stored, or None. Rows rest on a neuron's bounds, so it may only be narrowed."""

    def is_own(bound: Any, side: int) -> bool:
        if not isinstance(bound, int | float):
            return True
        return bound != given[side] if is_output else (given[side] - bound) * (2 * side - 1) > 0

    ends = enumerate(bounds_and_domain(variable)[:2])
    return tuple(bound if is_own(bound, side) else None for side, bound in ends)


def _impose(variable: VarData, own: tuple[Any, ...], box: Any) -> None:
    """Put the user's bounds back, and move `box` past them, by which they are told next time."""
    ends = zip(own, bounds_and_domain(variable)[:2], strict=True)
    set_bounds(variable, *(given if bound is None else bound for bound, given in ends))
    for side, (outer, far) in enumerate([(min, -math.inf), (max, math.inf)]):
        if isinstance(own[side], int | float):
            box[side] = outer(box[side], math.nextafter(own[side], far))


def _covering(bounds: Bounds, earlier: Bounds) -> Bounds:
    wider = dict(bounds)
    for name in (bounds.keys() & earlier.keys()) - {INPUT}:
        (lower, upper), (low, high) = bounds[name], earlier[name]
        wider[name] = Interval(np.minimum(lower, low), np.maximum(upper, high))
    return wider
