"""Smooth neurons among a block's rows, and which of them the rest of the model sees.

A solver does poorly on their rows, so it pays to take more care that they can be left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.reading.model import Compiled
from pyomo_nn.transformations.record import Record

_SAMPLES = 1024


@dataclass(frozen=True)
class SmoothNeuron:
    """The `row` of a smooth neuron, which says that offset + scale · output = curve(argument)."""

    row: ConstraintData
    curve: Curve
    argument: int
    output: int
    offset: float
    scale: float

    def computed(self, values: dict[int, Floats], builder: Builder) -> bool:
        """If its argument has a value, give its output one."""
        if self.argument not in values or self.output in values:
            return False
        height = builder.neurons(self.curve, values[self.argument][None])[0]
        values[self.output] = (height - self.offset * builder.one) / self.scale
        return True


def narrowed(net: ReluNetwork, inputs: Indices, computed: Indices, program: Program) -> Mask:
    """The values that the user has bounded, as far as samples show.

    One that is missed costs only time: the solution fails its check, and the solve starts again.
    """
    lower, upper = program.lower[inputs], program.upper[inputs]
    if not np.isfinite(upper - lower).all():
        return np.zeros(len(computed), dtype=bool)
    shares = np.random.default_rng(0).uniform(-0.2, 1.2, (_SAMPLES, len(lower))).clip(0, 1)
    values = net(lower + shares * (upper - lower))
    slack = 1e-7 * abs(values).max(axis=0)
    below = values.min(axis=0) + slack < program.lower[computed]
    return below | (values.max(axis=0) - slack > program.upper[computed])


class Companions:
    """What the transformation of a disjunct adds to a variable in it: copies, guards and bounds.

    Their rows stand for none of the user's. They join the columns that they mention into groups.
    """

    def __init__(self, compiled: Compiled, records: Sequence[Record]) -> None:
        added = {id(row) for record in records for row, sources in record.rows if not sources}
        self.rows = np.flatnonzero([id(row) in added for row in compiled.constraints])
        program = compiled.program
        continuous = sparse.diags_array(1.0 * ~program.integer)
        self._pattern = sparse.csr_array(abs(program.matrix[self.rows]) @ continuous)
        self._pattern.eliminate_zeros()
        self._group = connected_components(self._pattern.T @ self._pattern, directed=False)[1]

    def of(self, columns: Mask | Indices) -> Mask:
        """The groups of these columns."""
        return np.isin(self._group, self._group[columns])

    def rows_of(self, columns: Indices) -> Indices:
        return self.rows[self._pattern @ self.of(columns) > 0]
