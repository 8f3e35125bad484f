"""What the steps of a solve hand to one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.enclosures.network_hull import Graph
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
    input_branching: bool = True
    local_search: bool = True
    shrink: bool = True
    extend: bool = True


PLAIN = Ingredients(*[False] * len(fields(Ingredients)))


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
