"""What the steps of a solve hand to one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.network_hull import MOST_INPUTS, NetworkFamily, NetworkHull
from pyomo_nn.formulations.relu_network import ReluNetwork
from pyomo_nn.programs.cuts import Member
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.nonlinear import Nonlinear
from pyomo_nn.transformations.reading.model import Compiled


@dataclass(frozen=True)
class Ingredients:
    """What `solve` adds to the solver. The benchmark turns each off in turn."""

    cuts: bool = True
    heuristic: bool = True
    tuning: bool = True
    small_program: bool = True
    reduce: bool = True
    network_cuts: bool = True
    input_branching: bool = True
    local_search: bool = True


@dataclass(frozen=True, eq=False)
class Graph:
    """y = f(x) for the network of `hull`, with x and then y at `columns`.

    It matters only where each of the indicators `conditions` is 1.
    """

    hull: NetworkHull
    columns: Indices
    conditions: Indices

    @property
    def net(self) -> ReluNetwork:
        return self.hull.cells.net

    @property
    def inputs(self) -> Indices:
        return self.columns[: self.net.input_size]

    @property
    def outputs(self) -> Indices:
        return self.columns[self.net.input_size :]

    @property
    def has_few_inputs(self) -> bool:
        return self.net.input_size <= MOST_INPUTS

    def weight(self, point: Floats) -> float:
        """How far it is switched on."""
        return float(point[self.conditions].min(initial=1))

    def member(self, owner: int) -> Member:
        """Its network cuts, for a pool."""
        family = NetworkFamily(self.hull, (self.hull.lower, self.hull.upper))
        return Member(family, self.columns, owner)


@dataclass(frozen=True)
class Problem:
    """A compiled model, with what its program leaves out as functions of the same columns.

    `graphs` have to hold although no row says so. `stated` ones have rows, and give cuts.
    """

    compiled: Compiled
    nonlinear: Nonlinear
    graphs: Sequence[Graph] = ()
    stated: Sequence[Graph] = ()

    @property
    def program(self) -> Program:
        return self.compiled.program

    def value(self, point: Floats) -> float:
        """The objective to maximise."""
        return self.program.value(point) + self.nonlinear.value(point)

    def with_program(self, program: Program) -> Problem:
        """With other rows or bounds, and perhaps further columns."""
        added = np.full(len(program.row_lower) - len(self.compiled.defined), -1)
        defined = np.concatenate([self.compiled.defined, added])
        return replace(self, compiled=replace(self.compiled, program=program, defined=defined))

    def only(self, rows: Mask, columns: Mask) -> Problem:
        """These rows, which mention only these columns; and the disjunctions among them."""
        compiled, place = self.compiled, np.where(columns, np.cumsum(columns) - 1, -1)
        whole = [k for k, own in enumerate(compiled.columns) if columns[own].all()]
        compiled = replace(
            compiled,
            program=self.program.only(rows, columns),
            variables=[],
            constraints=[],
            parts=[compiled.parts[k] for k in whole],
            columns=[place[compiled.columns[k]] for k in whole],
            defined=np.append(place, -1)[compiled.defined[rows]],
        )
        return Problem(compiled, self.nonlinear.renumbered(place))
