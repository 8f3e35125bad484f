"""What the steps of a solve hand to one another."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.nonlinear import Nonlinear
from pyomo_nn.transformations.reading.model import Compiled


@dataclass(frozen=True)
class Ingredients:
    """What `solve` adds to the solver. The benchmark turns each off in turn."""

    cuts: bool = True
    heuristic: bool = True
    tuning: bool = True


@dataclass(frozen=True)
class Problem:
    """A compiled model, with what its program leaves out as functions of the same columns."""

    compiled: Compiled
    nonlinear: Nonlinear

    @property
    def program(self) -> Program:
        return self.compiled.program

    def value(self, point: Floats) -> float:
        """The objective to maximise."""
        return self.program.value(point) + self.nonlinear.value(point)

    def with_program(self, program: Program) -> Problem:
        return Problem(replace(self.compiled, program=program), self.nonlinear)
