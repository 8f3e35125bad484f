"""What a solve tells its caller."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple


class StepResult(NamedTuple):
    """A step of a solve, with the best objective (or None) and the best bound after it."""

    name: str
    seconds: float
    objective: float | None
    bound: float


class Steps(tuple[StepResult, ...]):
    """The steps that ran, in order. It prints as a table."""

    def __repr__(self) -> str:
        def figure(number: float | None) -> str:
            return "-" if number is None or math.isinf(number) else f"{number:.8g}"

        rows = [("step", "seconds", "objective", "bound")]
        rows += [(s.name, f"{s.seconds:.2f}", figure(s.objective), figure(s.bound)) for s in self]
        return "\n".join("{:16}{:>8}{:>16}{:>16}".format(*row) for row in rows)


@dataclass(frozen=True)
class Result:
    """How a solve ended.

    `status` is "optimal" (`gap` is within the one asked for), "infeasible", "unbounded",
    "time_limit", "interrupted", "cutoff", "target", "limit" (one set through `options`),
    "inaccurate" (the solver's answer fails our check, with tight tolerances too) or "error".
    `objective` is that of the solution now in the model, or None. `bound` is the proved limit on
    the optimum, and `resolution` the difference between the two that solvers cannot see. `seconds`
    is for the whole call, and `cuts` counts those given to the solver. `steps` lists what ran, each
    with its `name` and `seconds`, and the best `objective` and `bound` after it.
    """

    status: str
    objective: float | None
    bound: float
    nodes: int
    seconds: float
    cuts: int
    resolution: float = field(default=0.0, repr=False)
    steps: Steps = field(default=Steps(), repr=False)

    @property
    def gap(self) -> float:
        """|bound − objective| / |objective|: 0 within `resolution`, infinite without a solution."""
        if self.objective is None:
            return math.inf
        difference = abs(self.bound - self.objective)
        return 0.0 if difference <= self.resolution else difference / (abs(self.objective) or 1e-10)
