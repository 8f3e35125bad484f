"""Nonlinear rows and objectives in SCIP."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import pyscipopt
from pyomo.repn import generate_standard_repn
from pyscipopt.scip import ExprCons, VarExpr, buildGenExprObj

from pyomo_nn.programs.lp import INFINITE
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.switched import box_with, is_far, switching_rows
from pyomo_nn.programs.tolerances import FEASIBLE, NEGLIGIBLE, ROUNDING, USUAL
from pyomo_nn.solvers.backends.nonlinear import Function, Functions
from pyomo_nn.solvers.backends.scip_functions import Operand, ScipArithmetic

_HUGE_M = 1e4  # in a scaled row; times a z of 1e-6, which passes for 0, it opens the row


def check_expressible(function: Function, program: Program) -> None:
    """Raise `Inexpressible` unless SCIP can take it within this program's bounds."""
    model = pyscipopt.Model()
    NonlinearParts(model, {j: model.addVar() for j in function.columns}, program).written(function)


class NonlinearParts:
    """Adds them to a `model` that has a variable for each column of `program`."""

    def __init__(self, model: Any, variables: Any, program: Program) -> None:
        self._model, self._variables, self._program = model, variables, program
        self._arithmetic, self._level = ScipArithmetic(model), None

    def add(self, nonlinear: Functions) -> None:
        for row in nonlinear.rows:
            self._add_row(row)
        if nonlinear.objective is not None:
            # SCIP's objective is linear, so it gets a variable that stays below ours.
            self._level = self._model.addVar(lb=None, ub=None, obj=1.0)
            self._model.addCons(self._level <= self.written(nonlinear.objective))

    def complete(self, solution: Any, objective: float) -> None:
        """Give the variables that were added here their values in a solution."""
        self._arithmetic.complete(solution)
        if self._level is not None:
            self._model.setSolVal(solution, self._level, objective)

    def written(self, function: Function, instead: dict[int, Any] | None = None) -> Any:
        """As SCIP's expression, with numbers for fixed integers, and some columns replaced."""
        program, own = self._program, list[Any]()
        for j, variable in zip(function.columns.tolist(), function.variables, strict=True):
            ends = float(program.lower[j]), float(program.upper[j])
            if instead and j in instead:
                own.append(instead[j])
            elif program.integer[j] and ends[0] == ends[1]:
                own.append(ends[0])
            else:
                own.append(Operand(VarExpr(self._variables[j]), *ends, variable.is_integer()))
        return buildGenExprObj(Operand.of(function.expression(own, self._operate)).expression)

    def _operate(self, name: str, arguments: list[Any]) -> Operand:
        """SCIP lets a root of a negative number pass, once presolving has fixed that number."""
        t, last = arguments[0], arguments[-1]
        is_root = name == "sqrt" or (name == "power" and type(last) is float and last % 1)
        if (is_root or name in ("log", "log10")) and isinstance(t, Operand) and t.lower < 0:
            self._model.addCons(t.expression / min(t.upper - t.lower or 1, 1) >= 0)
        return self._arithmetic(name, arguments)

    def _add_row(self, row: Function) -> None:
        lower, upper = (side if math.isfinite(side) else None for side in (row.lower, row.upper))
        if lower is not None or upper is not None:
            body = self._without_perspective(row)
            body = self._without_huge_m(row) if body is None else body
            self._model.addCons(ExprCons(body, lower, upper))

    def _binaries(self, row: Function) -> dict[int, int]:
        """The column of each, by the id of its variable."""
        program = self._program
        return {
            id(variable): j
            for j, variable in zip(row.columns.tolist(), row.variables, strict=True)
            if program.integer[j] and (program.lower[j], program.upper[j]) == (0, 1)
        }

    def _without_huge_m(self, row: Function) -> Any:
        """f(x) ≤ M(1 − z) with a huge M becomes f(x) ≤ s ≤ M, where z = 1 implies s = 0."""
        huge, binaries = {}, self._binaries(row)
        if binaries and math.isinf(row.upper - row.lower):
            parts = generate_standard_repn(row.body, quadratic=False)
            linear = binaries.keys() - set(map(id, parts.nonlinear_vars))
            terms = zip(map(id, parts.linear_vars), parts.linear_coefs, strict=True)
            huge = {
                binaries[key]: m / row.unit
                for key, m in terms
                if key in linear and abs(m) > _HUGE_M * row.unit
            }
        sign = 1 if row.upper < math.inf else -1
        tightest = {j: float(sign * m > 0) for j, m in huge.items()}
        body = self.written(row, tightest)
        for j, m in huge.items():
            slack = self._model.addVar(lb=0, ub=abs(m) if abs(m) < INFINITE else None)
            self._model.addConsIndicator(slack <= 0, self._variables[j], bool(tightest[j]))
            body = body - sign * slack
        return body

    def _without_perspective(self, row: Function) -> Any:
        """Another form for a hull's row g(v, z), if v is 0 or else far from 0. Otherwise None.

        There v/z loses so many digits that SCIP cuts off solutions. With c in the middle of v's
        range, w = v + (1 − z)c stays in that range, and g(w, 1) + (1 − z)(g(0, 0) − g(c, 1)) has
        the row's value wherever z is 0 or 1.
        """
        binaries, own = list(self._binaries(row).values()), row.columns
        if len(binaries) != 1:
            return None
        is_z = np.arange(len(self._program.cost)) == binaries[0]
        lower, upper = (ends[own] for ends in box_with(self._switching, is_z, 1.0))
        far = is_far((lower, upper)) & ~is_z[own]
        if not (far.any() and np.isfinite(upper - lower).all() and (lower <= upper).all()):
            return None
        if not (abs(np.array(box_with(self._switching, is_z, 0.0))[:, own]) <= ROUNDING).all():
            return None
        middle = (lower + upper) / 2
        when_off, at_middle = float(row.at(0 * middle)), float(row.at(middle))
        # Rounding must not make a row fail that holds when it is off.
        inside = min(max(when_off, row.lower), row.upper)
        if not (abs(when_off - inside) <= FEASIBLE and math.isfinite(at_middle)):
            return None
        z, instead = self._variables[binaries[0]], dict[int, Any]({binaries[0]: 1.0})
        for j, c, reach in zip(
            own.tolist(), middle.tolist(), (upper - middle).tolist(), strict=True
        ):
            if j != binaries[0]:
                reach = max(reach, USUAL * abs(c), NEGLIGIBLE)
                u = self._model.addVar(lb=-1, ub=1)
                self._model.addCons(u == (self._variables[j] - c * z) / reach)
                instead[j] = Operand(c + reach * VarExpr(u), c - reach, c + reach)
        return self.written(row, instead) + (inside - at_middle) * (1 - z)

    @cached_property
    def _switching(self) -> Program:
        return switching_rows(self._program)
