"""The steps of a solve in order, and further attempts where one leaves a doubt."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.scaling import LOOSE
from pyomo_nn.solvers.backends.exchange import STALLED_GAP, Outcome, Settings
from pyomo_nn.solvers.steps.check import TOLERANCE, Check
from pyomo_nn.solvers.steps.problem import Ingredients
from pyomo_nn.solvers.steps.scale import RESOLUTION, Scale
from pyomo_nn.solvers.steps.search import Search
from pyomo_nn.solvers.steps.small_program import small_program
from pyomo_nn.solvers.steps.tighten import tighten
from pyomo_nn.solvers.with_disjunctions import is_ordinary, search_ordinary
from pyomo_nn.solvers.with_networks import search_small
from pyomo_nn.transformations.reading.networks import Embedded

logger = logging.getLogger("pyomo.gdp.nn")


def answer(
    check: Check,
    networks: list[Embedded],
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    start: Floats | None = None,
) -> Outcome:
    """An outcome whose point has passed the check, and whose status that point bears out.

    A `start` must have passed it already.
    """
    started = time.monotonic()
    attempt = _Attempt(check, solver, settings, ingredients, networks=networks, start=start)
    if attempt.outcome.status in ("inaccurate", "error"):
        gap = 0.0 if attempt.value <= settings.cutoff < attempt.outcome.bound else settings.gap
        careful = replace(settings, gap=gap, careful=True)
        attempt = _Attempt(check, solver, careful, ingredients, attempt)
    outcome = attempt.outcome
    if attempt.is_coarse():
        # That answer stands unless this one, which may be harder, finishes in like time.
        now = time.monotonic()
        brief = replace(settings, deadline=min(settings.deadline, now + 10 * (now - started) + 2))
        finer = _Attempt(check, solver, brief, ingredients, attempt).outcome
        outcome = finer if finer.status == "optimal" else outcome
    if outcome.status == "inaccurate":
        logger.warning(
            "The solver's answer relies on its tolerances, even on tight ones, and fails the check "
            "against the model's rows. Tighten the variables' bounds."
        )
    return outcome


class _Attempt:
    """Tighten, scale, search and check; with what an `earlier` attempt has found."""

    outcome: Outcome
    value: float
    seen: Floats | None  # the solution, or else the point that failed the check

    def __init__(
        self,
        check: Check,
        solver: str,
        settings: Settings,
        ingredients: Ingredients,
        earlier: _Attempt | None = None,
        networks: Sequence[Embedded] = (),
        start: Floats | None = None,
    ) -> None:
        self.problem, self.settings = check.problem, settings
        known = earlier.outcome if earlier else Outcome("", start)
        at_least = -math.inf
        if earlier and known.point is not None and self.problem.nonlinear.objective is None:
            at_least = earlier.value - earlier.tolerance
        problem = self.problem.with_program(tighten(self.problem.program, settings, at_least))
        program = problem.program
        self._far = np.nan_to_num(program.upper - program.lower, posinf=0) * program.loose
        beside_integers = (program.magnitudes @ program.integer) @ program.magnitudes > 0
        self._has_huge_m = bool((self._far > LOOSE**2 * program.sizes)[beside_integers].any())
        if small := small_program(problem, networks):
            found, ours = search_small(small, solver, settings, ingredients, known.point), None
            self.scale = Scale(problem)
        elif earlier is None and is_ordinary(problem):
            found = search_ordinary(problem, check, solver, settings, ingredients, known.point)
            ours, self.scale = None, Scale(problem)
        else:
            near = earlier.seen if earlier else None
            search = Search(problem, settings, ingredients, known.point, near)
            found, ours, self.scale = search.run(solver), search.best, search.scale

        points = [known.point]
        for point in (found.point, ours):
            if point is not None and not self._value(point) <= max(map(self._value, points)):
                points.append(check.solution_near(point, self.scale.columns, settings))
        point = max(points, key=self._value)
        self.value, self.seen = self._value(point), found.point if point is None else point
        if self.seen is None:  # Without a point to go by, try the sizes that the bounds give.
            self.seen = np.clip(0, program.lower, program.upper) + self._far
        status, bound = self._settled(found)
        self.outcome = Outcome(
            status,
            None if status == "unbounded" else point,
            max(bound, self.value),
            found.nodes + known.nodes,
            found.cuts + known.cuts,
            found.solver_seconds + known.solver_seconds,
        )

    @property
    def tolerance(self) -> float:
        """What may be lost between the solver's value and a true one."""
        size = abs(self.value - self.scale.shift) if self.value > -math.inf else 0.0
        lost = max(self.settings.gap, 1e-9) * size + 10 * RESOLUTION * self.scale.unit
        if self.problem.nonlinear and self.seen is not None and self.value > -math.inf:
            # No vertex pins such a solution down, so it is only as exact as its rows.
            columns, objective = self.scale.columns, self.problem.nonlinear.objective
            steps = TOLERANCE * abs(self.seen - columns.origin) * ~columns.integer
            lost += float(abs(self.problem.program.cost) @ steps)
            lost += objective.swing(self.seen, steps) if objective else 0
        return lost

    def is_coarse(self) -> bool:
        """Whether the optimum shows that the scale did not suit it."""
        point, columns = self.outcome.point, self.scale.columns
        if self.outcome.status == "infeasible":
            return bool(self._far.any())
        if self.outcome.status != "optimal" or point is None:
            return False
        if self._has_huge_m:  # The solution's value may bound what the rows alone could not.
            return True
        if (abs(columns.scaled(point)) > 16 * LOOSE)[~columns.integer].any():
            return True
        objective = self.problem.nonlinear.objective
        if objective is None:  # A penalty that is not paid drowns the terms that are.
            cost = abs(self.problem.program.cost)
            terms = (cost * columns.unit)[cost > 0]
            paid = cost @ abs(point - columns.origin)
            return bool(len(terms) and terms.max() > 1e5 * max(paid, terms.min()))
        steps = 1e-4 * abs(point - columns.origin) * ~columns.integer
        matters = self.settings.gap * abs(self.value) + objective.swing(point, steps)
        finer = Scale(self.problem, near=point).unit < self.scale.unit / LOOSE
        return finer or self.outcome.bound - self.value > matters

    def _value(self, point: Floats | None) -> float:
        return -math.inf if point is None else self.problem.value(point)

    def _settled(self, found: Outcome) -> tuple[str, float]:
        """The status and the bound, given the checked solution."""
        settings, status, value = self.settings, found.status, self.value
        if status == "interrupted" or (status == "time_limit" and settings.stop.requested):
            return "interrupted", found.bound
        if status == "infeasible":
            if value > settings.cutoff + self.tolerance:
                return "inaccurate", math.inf
            if value > settings.cutoff:
                return "optimal", value
            return "cutoff" if settings.cutoff > -math.inf else status, settings.cutoff
        if status == "optimal":
            slack = 10 * RESOLUTION * self.scale.unit
            if value <= settings.cutoff and found.bound <= settings.cutoff + slack:
                return "cutoff", settings.cutoff
            if value > found.bound + self.tolerance:
                return "inaccurate", math.inf
            # A nonlinear objective, too, is met only to a tolerance. Only the bound tells then.
            claimed = max(found.claimed, self._value(found.point))
            if self.problem.nonlinear.objective is not None and not settings.options:
                claimed = found.bound - settings.gap * abs(found.bound)
                claimed -= STALLED_GAP * self.scale.unit
            survives = claimed - value <= self.tolerance and value > settings.cutoff
            return status if survives else "inaccurate", found.bound
        if status != "unbounded" and settings.is_on_target(value):
            return "target", found.bound
        if status == "target":  # Without one of ours, it was a limit in the user's options.
            return "inaccurate" if settings.target < math.inf else "limit", found.bound
        return status, found.bound
