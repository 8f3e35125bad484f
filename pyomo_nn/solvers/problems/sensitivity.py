"""Duals, reduced costs and slacks of a solution, with its integers fixed and in Pyomo's signs.

A dual is the change of the optimum for a unit more on the constraint's constant side, whether the
objective is minimised or maximised. A reduced cost is the same for a variable's bound.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import EqualityExpression
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, stacked
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.solvers.backends.nonlinear import Function
from pyomo_nn.solvers.problems.problem import Problem

_REACH = 1e-4  # of a column's size: how far the tangents of a nonlinear model are trusted


def multipliers(problem: Problem, point: Floats) -> tuple[ComponentMap, ComponentMap] | None:
    """The duals and the reduced costs; None if the LP has no optimum.

    Nonlinear parts enter by their tangents at `point`, which gives Lagrange multipliers.
    """
    program, compiled = problem.program, problem.compiled
    lower = np.where(program.integer, point, program.lower)
    upper = np.where(program.integer, point, program.upper)
    if problem.nonlinear:
        if (tangents := _tangent_lp(problem, point, lower, upper)) is None:
            return None
        lp, cost = tangents
    else:
        fixed = replace(program, lower=lower, upper=upper).scaled_by(program.scaling)
        lp, cost = fixed.relaxation(tolerance=1e-9), program.cost
    solution = lp.maximize(cost)
    if solution.status != "optimal":
        return None
    reduced = compiled.sign * (cost - solution.duals @ lp.matrix) + 0.0
    duals = compiled.sign * _orientations(problem) * solution.duals + 0.0
    # GDPopt reads a nonlinear row's direction from the sign of its dual, even of a zero.
    for r, row in enumerate(problem.nonlinear.rows, len(compiled.constraints)):
        duals[r] = duals[r] or math.copysign(0, compiled.sign * (1 if row.upper < np.inf else -1))
    free = (
        pair for pair in zip(compiled.variables, reduced.tolist(), strict=True) if not pair[0].fixed
    )
    return ComponentMap(zip(_constraints(problem), duals.tolist(), strict=True)), ComponentMap(free)


def slacks(problem: Problem, point: Floats) -> ComponentMap:
    """The constant side less the body. Of two sides the farther counts, as in Pyomo."""
    gaps = _orientations(problem) * np.array(_room(problem, point))
    sizes = np.where(np.isfinite(gaps), abs(gaps), -1)
    slack = np.where(sizes[1] > sizes[0], gaps[1], gaps[0]) + 0.0
    return ComponentMap(zip(_constraints(problem), slack.tolist(), strict=True))


def _constraints(problem: Problem) -> list[ConstraintData]:
    return problem.compiled.constraints + problem.compiled.nonlinear_constraints


def _orientations(problem: Problem) -> Floats:
    """-1 for each row that is the negative of its constraint's `body`."""
    signs = np.ones(len(_constraints(problem)))
    for r, constraint in enumerate(problem.compiled.constraints):
        if (relation := constraint.expr).nargs() == 2:
            body_is_right = constraint.to_bounded_expression()[1] is relation.arg(1)
            signs[r] = 1 if body_is_right == isinstance(relation, EqualityExpression) else -1
    return signs


def _room(problem: Problem, point: Floats) -> tuple[Floats, Floats]:
    """Each row's lower and upper side, less its value."""
    program, rows = problem.program, problem.nonlinear.rows
    values = np.append(program.matrix @ point, [row.at(point[row.columns]) for row in rows])
    return (
        np.append(program.row_lower, [row.lower for row in rows]) - values,
        np.append(program.row_upper, [row.upper for row in rows]) - values,
    )


def _tangent_lp(
    problem: Problem, point: Floats, lower: Floats, upper: Floats
) -> tuple[LinearProgram, Floats] | None:
    """The LP in a short step from `point`, and its objective."""
    program, scaling = problem.program, problem.program.scaling
    reach = _REACH * (abs(point - scaling.origin) + 1e-2 * scaling.unit)
    cost, rows = program.cost.copy(), list[tuple[Floats, Indices, Floats]]()
    if (objective := problem.nonlinear.objective) is not None:
        cost[objective.columns] += _gradient(objective, point, reach / 16)
    for row in problem.nonlinear.rows:
        rows.append((_gradient(row, point, reach / 16)[None], row.columns, np.zeros(1)))
    matrix = sparse.vstack([program.matrix, stacked(rows, len(point))[0]], format="csr")
    if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all()):
        return None
    below, above = _room(problem, point)
    box = np.clip(lower - point, -reach, 0), np.clip(upper - point, 0, reach)
    return LinearProgram(matrix, np.minimum(below, 0), np.maximum(above, 0), *box), cost


def _gradient(function: Function, point: Floats, steps: Floats) -> Floats:
    """By differences to both sides, or to the one on which the function has a value."""
    own, steps = point[function.columns, None], steps[function.columns]
    up, down = ((function.at(own + np.diag(h)) - function.at(own)) / h for h in (steps, -steps))
    return np.where(np.isfinite(up), np.where(np.isfinite(down), (up + down) / 2, up), down)
