"""What every solver gets from us: a prepared program, a first solution, and cuts on request."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.cut_loop import CutLoop
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.solvers.backends.exchange import Exchange, Settings
from pyomo_nn.solvers.steps.first_solution import Heuristic
from pyomo_nn.solvers.steps.forward_pass import ForwardPass
from pyomo_nn.solvers.steps.shorten import shorten
from pyomo_nn.transformations.reading.model import Compiled

_VIOLATION = 1e-4  # of a cut's own scale
_ROOT_ROUNDS = 4  # more of them slow the tree by more than they shrink it
_LP_SEPARATION_SECONDS = 1.0


@dataclass(frozen=True)
class Ingredients:
    """What `solve` adds to the solver. The benchmark turns each off in turn."""

    cuts: bool = True
    heuristic: bool = True
    tuning: bool = True


class Search(Exchange):
    """One solve, as a solver sees it.

    Its `program` may have more columns than the model has variables; the model's come first.
    `tuned` is true where nearly all the choices are neurons. Elsewhere a solver's defaults know
    more about the model than we do.
    """

    def __init__(self, compiled: Compiled, settings: Settings, ingredients: Ingredients) -> None:
        super().__init__(compiled, settings)
        self.width = len(self.program.cost)
        self.bound = math.inf
        self._sums = self.program.matrix[:0]
        self._ingredients, self._pool = ingredients, compiled.pool()
        self.separates = ingredients.cuts and self._pool.has_closed_forms

        self._indicators = np.zeros(self.width, dtype=bool)
        for part, columns in zip(compiled.parts, compiled.columns, strict=True):
            if part.function is not None:
                self._indicators[columns[part.disjunction.domain.size :]] = True
        has_neurons = bool(self._indicators.any()) and not compiled.nonlinear
        mostly_neurons = has_neurons and self._neuron_share() >= 0.8
        self.tuned = ingredients.tuning and mostly_neurons
        self._heuristic = None
        if ingredients.heuristic and has_neurons:
            self._heuristic = Heuristic(self.program, ForwardPass(compiled), settings)

    @property
    def best(self) -> Floats | None:
        """The best solution that we found ourselves, in the model's variables."""
        return self._heuristic.best if self._heuristic else None

    @property
    def start(self) -> Floats | None:
        """`best`, in the columns of `program`."""
        return None if self.best is None else np.concatenate([self.best, self._sums @ self.best])

    def prepare(self, separates_in_tree: bool) -> None:
        """Find a first solution, and add the cuts that the solver will not ask for."""
        if self._heuristic:
            self._heuristic.search(thorough=not separates_in_tree)
        if self.separates and not separates_in_tree:
            self._add_closed_forms()
        if self._ingredients.cuts:
            self._add_projected_cuts()
        if self._ingredients.tuning and self._indicators.any():
            self.program, self._sums = shorten(self.program, self._indicators)

    def cuts(self, point: Floats) -> Cuts:
        """The cuts worth adding against an LP solution."""
        return _short_enough(self._pool.separate(point[: self.width], _VIOLATION, use_lps=False))

    def improve(self, point: Floats, incumbent: float) -> Floats | None:
        """The forward pass from an LP solution's inputs, if that beats `incumbent`."""
        if self._heuristic and self._heuristic.follow(point[: self.width], incumbent):
            return self.start
        return None

    def _neuron_share(self) -> float:
        """Of the integer variables; one-hot inputs count as part of the network."""
        neural = self._indicators.copy()
        for part, columns in zip(self.compiled.parts, self.compiled.columns, strict=True):
            for group in part.disjunction.domain.simplices if part.function else ():
                neural[columns[group]] = True
        integer = self.program.integer
        return float((neural & integer).sum() / max(integer.sum(), 1))

    def _add_closed_forms(self) -> None:
        loop = CutLoop(self.program, self._pool, self.settings.deadline)
        for _ in range(_ROOT_ROUNDS):
            if loop.solution.status != "optimal" or not self.settings.remaining():
                break
            if not loop.add(self.cuts(loop.solution.point)):
                break
        self._keep(loop)

    def _add_projected_cuts(self) -> None:
        """Rounds for the families without a closed form. They are slow, so only while they pay."""
        if not self._pool.without_closed_forms():
            return
        seconds = min(_LP_SEPARATION_SECONDS, self.settings.remaining() / 10)
        loop = CutLoop(self.program, self._pool, time.monotonic() + seconds)
        # Where the objective presses on none of a disjunction's rows, its cuts seldom move it.
        pressure = abs(loop.solution.duals) @ abs(self.program.matrix)
        pressed = (pressure > 1e-9) | (self.program.cost != 0)
        loop.pool = self._pool.without_closed_forms(touching=pressed & self.program.integer)
        while self.settings.remaining() and loop.step(_VIOLATION) and _gains(loop.bounds[-3:]):
            pass
        if _gains(loop.bounds):
            self._keep(loop)

    def _keep(self, loop: CutLoop) -> None:
        cuts = loop.binding()
        self.program = self.program.with_cuts(cuts)
        self.cuts_given += len(cuts)
        if loop.bound > -math.inf:  # infeasibility is for the solver to confirm
            self.bound = min(self.bound, loop.bound)

    def feasibility_problem(self) -> Search:
        """The same model with no objective, which cannot be unbounded. A cutoff becomes a row."""
        compiled, program = self.compiled, self.compiled.program
        if self.settings.cutoff > -math.inf:
            program = program.with_objective_above(self.settings.cutoff)
        program = replace(program, cost=0 * program.cost, offset=0.0)
        compiled = replace(compiled, program=program, nonlinear=compiled.nonlinear_constraints)
        settings = replace(self.settings, cutoff=-math.inf, target=math.inf)
        return Search(compiled, settings, Ingredients(False, False, False))


def _gains(bounds: list[float]) -> bool:
    return bounds[0] - bounds[-1] > 0.01 * abs(bounds[-1])


def _short_enough(cuts: Cuts) -> Cuts:
    """Drop the cuts far longer than most: a few dense rows slow every pivot that follows."""
    if not len(cuts):
        return cuts
    lengths = np.diff(cuts.matrix.indptr)
    short = lengths <= max(5 * np.median(lengths), 50)
    return cuts if short.all() else cuts[short]
