"""MIPs that propose a choice of disjuncts: one near a target, or the best by outer approximation.

Tangents of nonconvex rows cut off solutions. So they may be broken at a price, as in Viswanathan
and Grossmann's augmented penalty, and all that leaves this file is a point, never a bound.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn._work import spend
from pyomo_nn.programs.lp import INFINITE
from pyomo_nn.programs.scaling import WEAK, by_row
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.tangents import Tangents
from pyomo_nn.solvers.subproblems.fixed_choice import FixedChoice, Trial
from pyomo_nn.solvers.tree.search import Search

_NODES, _GAP = 50, 1e-3  # A proposal need not be the best.
_PENALTY = 10.0  # times a row's multiplier
_LEAST_MULTIPLIER = 1e-2  # of the objective's spread: a row that did not bind may do so elsewhere
_KEPT = 6  # of the best trials, and of the latest, so that the MIP stays small


class Elastic(NamedTuple):
    """rows · x − slacks ≤ sides. Each row has a slack with its price, or all share one."""

    rows: sparse.csr_array
    sides: Floats
    prices: Floats

    @property
    def slacks(self) -> sparse.csr_array:
        count = len(self.sides)
        return sparse.csr_array(np.ones((count, 1)) if len(self.prices) == 1 else sparse.eye(count))


class Choices:
    """Over the transformed model's linear rows. Its points are in the units of the `nlp`."""

    def __init__(self, transformed: Problem, nlp: FixedChoice) -> None:
        self._nlp, self._tangents = nlp, Tangents(nlp.problem)
        program, self._linear = transformed.program, replace(transformed, nonlinear=Functions())
        # Without its nonlinear rows, the program may be unbounded.
        far, centre = WEAK * program.scaling.unit, np.clip(0, program.lower, program.upper)
        lower = np.where(np.isinf(program.lower), centre - far, program.lower)
        upper = np.where(np.isinf(program.upper), centre + far, program.upper)
        self._program = replace(program, lower=lower, upper=upper)
        self._noted: list[tuple[Trial, Elastic]] = []
        self.conditions = nlp.conditions[len(nlp.problem.program.row_lower) :]
        self.integers = np.flatnonzero(program.integer & (program.lower < program.upper))

    def exclude(self, choice: Floats) -> None:
        """Some integer has to leave its bound. No row can say so of one between its bounds."""
        program, own = self._program, self.integers
        away = np.zeros(len(choice))
        away[own] = 1.0 * (choice == program.lower)[own] - (choice == program.upper)[own]
        if away[own].all():
            row = sparse.csr_array(away[None])
            self._program = program.with_rows(row, row @ choice + 1, np.array([np.inf]))

    def note(self, trial: Trial) -> None:
        """Take the tangents there."""
        if trial.free.any() and len(self.integers):
            self._noted.append((trial, self._tangents_at(trial)))

    def nearest(self, target: Floats, weights: Floats, settings: Settings) -> Floats | None:
        """The least of Σ weights · |z − target|, over the `integers` z."""
        cost = np.zeros(len(self._program.cost))
        z = sparse.eye_array(len(cost), format="csr")[self.integers]
        distance = Elastic(z, target, weights), Elastic(-z, -target, weights)
        return self._best(cost, list(distance), settings)

    def promising(self, settings: Settings) -> Floats | None:
        """The best by the tangents at earlier trials."""
        if not self._noted:
            return None
        ranked = sorted(self._noted[:-_KEPT], key=lambda noted: -noted[0].value)
        trials, tangents = zip(*ranked[:_KEPT], *self._noted[-_KEPT:], strict=True)
        cost, objective = self._nlp.problem.program.cost, self._nlp.problem.nonlinear.objective
        points = [t.point for t in sorted(trials, key=lambda trial: -trial.value)]
        lines = [self._tangents.lines([objective], point) for point in points] if objective else []
        lines = [(a, b) for a, b in lines if abs(b[0]) < INFINITE]
        if not lines:
            return self._best(cost, list(tangents), settings)
        # The objective is its tangent at the best point, less the most that another is below that.
        slopes, constant = lines[0]
        rows, sides = zip(*((slopes - a, b - constant) for a, b in lines), strict=True)
        others = Elastic(sparse.vstack(rows), np.concatenate(sides), np.ones(1))
        return self._best(cost + slopes.toarray()[0], [*tangents, others], settings)

    def _tangents_at(self, trial: Trial) -> Elastic:
        """a·x ≤ b + M(1 − z). An equality keeps only the side on which its multiplier presses."""
        scale, program = self._nlp.scale, self._program
        functions = [self._nlp.problem.nonlinear.rows[r] for r in trial.rows]
        spend(2e-4 * len(functions))
        lower, upper = np.array([(f.lower, f.upper) for f in functions]).reshape(-1, 2).T
        is_lower = np.isinf(upper) | (np.isfinite(lower) & (trial.multipliers < 0))
        slopes, constants = self._tangents.lines(functions, trial.point)
        sides = np.where(is_lower, lower, upper) - constants
        sizes = by_row(np.maximum, slopes, abs(slopes.data))
        kept = np.isfinite(sizes) & (abs(sides) < WEAK**2 * sizes)  # neither vertical nor flat
        factors = np.where(is_lower, -1, 1)[kept] / sizes[kept]
        a, b = sparse.diags_array(factors) @ slopes[kept], factors * sides[kept]
        low, high = map(scale.columns.scaled, (program.lower, program.upper))
        m = np.clip(a.maximum(0) @ high + a.minimum(0) @ low - b, 0, WEAK)
        z = self.conditions[trial.rows[kept]]
        least = _LEAST_MULTIPLIER * scale.spread / scale.unit or 1.0
        multipliers = abs(trial.multipliers * sizes)[kept] * (trial.value > -np.inf)
        prices = _PENALTY * np.nan_to_num(multipliers).clip(least, WEAK * least)
        return Elastic(a + sparse.diags_array(m) @ z, b + m * z.sum(axis=1), prices)

    def _best(self, cost: Floats, elastic: list[Elastic], settings: Settings) -> Floats | None:
        """The search gets the model's own units, in which it knows any neurons."""
        columns, program = self._nlp.scale.columns, self._program
        rows = sparse.vstack([each.rows for each in elastic]) @ sparse.diags_array(1 / columns.unit)
        sides = np.concatenate([each.sides for each in elastic]) + rows @ columns.origin
        prices = np.concatenate([each.prices for each in elastic])
        slacks, count = sparse.block_diag([each.slacks for each in elastic]), len(prices)
        program = program.with_columns(np.zeros(count), np.full(count, np.inf))
        rows = sparse.hstack([rows, -slacks], format="csr")
        program = program.with_rows(rows, np.full(len(sides), -np.inf), sides)
        program = replace(program, cost=np.append(cost / columns.unit, -prices), offset=0.0)
        program = program.scaled_by(self._linear.program.scaling.with_columns(count))
        problem = replace(self._linear.with_program(program), kind="small")
        brief = settings.aside(
            settings.remaining(), _GAP, nodes=_NODES, without=frozenset({"cuts"})
        )
        if (found := Search(problem, brief).run("scip").point) is None:
            return None
        point = columns.scaled(found[: len(cost)])
        return np.where(columns.integer, np.round(point), point) + 0.0
