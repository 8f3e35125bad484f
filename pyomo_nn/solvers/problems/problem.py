"""What the steps of a solve hand to one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.model import Compiled, row_matrix
from pyomo_nn.transformations.reading.predictors import Predictor


@dataclass(frozen=True)
class Problem:
    """A compiled model, with what its program leaves out as functions of the same columns.

    `networks` are among its rows. `graphs` have to hold although no row says so, and `stated` ones
    have rows again, and give cuts. Ordinary GDP has a `kind`: "sequencing", "trees" or "general".
    A MIP on the side is "small". The `predictors` are all that have rows, of any kind.
    """

    compiled: Compiled
    nonlinear: Functions
    networks: Sequence[Embedded] = ()
    graphs: Sequence[Graph] = ()
    stated: Sequence[Graph] = ()
    kind: str | None = None
    predictors: Sequence[Predictor] = ()

    @property
    def program(self) -> Program:
        return self.compiled.program

    @property
    def is_smooth(self) -> bool:
        return any(graph.is_smooth for graph in self.graphs)

    def unstable(self) -> int:
        """How many neurons of its graphs are."""
        return sum(graph.unstable() for graph in self.graphs)

    def value(self, point: Floats) -> float:
        """The objective to maximise."""
        return self.program.value(point) + self.nonlinear.value(point)

    def with_program(self, program: Program) -> Problem:
        """With other rows or bounds, and perhaps further columns."""
        return replace(self, compiled=self.compiled.with_program(program))

    def mentions(self) -> Mask:
        """The columns that something besides the program holds back."""
        mentioned = self.nonlinear.mentions(len(self.program.cost))
        mentioned[[each.column for each in self.compiled.indicators]] = True
        return mentioned

    def zeros(self, point: Floats) -> list[int]:
        """The columns that indicator constraints hold at 0, with the binaries at this point."""
        return [each.column for each in self.compiled.indicators if point[each.binary] > 0.5]

    def with_indicators_fixed(self, point: Floats) -> Problem:
        """With bounds in place of the indicator constraints, for the binaries at this point."""
        if not self.compiled.indicators:
            return self
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        binaries, zeros = [each.binary for each in self.compiled.indicators], self.zeros(point)
        lower[binaries] = upper[binaries] = point[binaries].round()
        lower[zeros] = upper[zeros] = 0
        program = replace(self.program, lower=lower, upper=upper).scaled_by(self.program.scaling)
        return replace(self, compiled=replace(self.compiled, program=program, indicators=()))

    def with_chosen_rows(self, disjuncts: Disjuncts, point: Floats) -> Problem:
        """With the rows of the disjuncts that are on, as the user wrote them, before its own."""
        compiled, program, (rows, curved) = (
            self.compiled,
            self.program,
            disjuncts.chosen_rows(point),
        )
        program = replace(
            program,
            matrix=sparse.vstack([row_matrix(rows, len(point)), program.matrix], format="csr"),
            row_lower=np.append([row.lower for row in rows], program.row_lower),
            row_upper=np.append([row.upper for row in rows], program.row_upper),
        )
        compiled = replace(
            compiled,
            program=program,
            constraints=[row.constraint for row in rows] + compiled.constraints,
            defined=np.append(np.full(len(rows), -1), compiled.defined),
            nonlinear=[*curved, *compiled.nonlinear],
        )
        functions = Functions.of(curved, compiled.variables).rows + self.nonlinear.rows
        return Problem(compiled, replace(self.nonlinear, rows=functions))

    def without_objective(self) -> Problem:
        program = replace(self.program, cost=0 * self.program.cost, offset=0.0)
        return replace(self.with_program(program), nonlinear=Functions(self.nonlinear.rows))

    def with_ordinary_parts(self, **changes: Any) -> Problem:
        """With these changes to the disjunctions that are neither neurons nor nested."""
        parts = [replace(p, **changes) if p.is_ordinary else p for p in self.compiled.parts]
        return replace(self, compiled=replace(self.compiled, parts=parts))

    def bare(self, program: Program) -> Problem:
        """This program beside the nonlinear parts, with no disjunctions and no networks."""
        defined = np.full(len(program.row_lower), -1)
        compiled = replace(self.compiled, program=program, parts=[], columns=[], defined=defined)
        return Problem(compiled, self.nonlinear)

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
        predictors = [p.renumbered(place) for p in self.predictors if columns[p.hidden].any()]
        return Problem(compiled, self.nonlinear.renumbered(place), predictors=predictors)
