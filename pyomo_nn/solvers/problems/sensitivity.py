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

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn._blocks import is_in_a_network
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.scaling import Scaling
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.tangents import Tangents
from pyomo_nn.transformations.reading.chosen import Disjuncts

_GIVE = 1e-7  # of a size: well above the LP's tolerance, and below anything that a user means
_REACH = 1e-4  # of a column's size: how far the tangents of a nonlinear model are trusted


def multipliers(
    problem: Problem, disjuncts: Disjuncts, point: Floats
) -> tuple[ComponentMap, ComponentMap] | None:
    """The duals and the reduced costs; None if the LP has no optimum.

    The LP has the user's rows and the chosen disjuncts' own, and none that were written for those.
    Nonlinear parts enter by their tangents at `point`, which gives Lagrange multipliers.
    """
    problem = problem.with_indicators_fixed(point).with_chosen_rows(disjuncts, point)
    program, compiled, constraints = problem.program, problem.compiled, _constraints(problem)
    if (tangents := Tangents(problem).at(point)) is None:
        return None
    cost, slopes, below, above = tangents
    # The rows that stand for no constraint come between the linear and the nonlinear ones.
    named = np.r_[: len(compiled.constraints), len(program.row_lower) + np.arange(len(below))]
    program = program.with_rows(slopes, below, above)
    program = _without_our_bounds(program, problem, named, disjuncts.written())
    lower, upper = (np.where(program.integer, point, end) for end in (program.lower, program.upper))
    program = replace(program, lower=lower, upper=upper)
    if problem.nonlinear:
        lp = _short_step(program, point, problem.program.scaling)
    else:
        lp = program.scaled_by(problem.program.scaling).relaxation(tolerance=FINE)
    solution = lp.maximize(cost)
    if solution.status != "optimal":
        return None
    reduced = compiled.sign * (cost - solution.duals @ lp.matrix) + 0.0
    duals = compiled.sign * _orientations(problem) * solution.duals[named] + 0.0
    # GDPopt reads a nonlinear row's direction from the sign of its dual, even of a zero.
    for r, row in enumerate(problem.nonlinear.rows, len(compiled.constraints)):
        duals[r] = duals[r] or math.copysign(0, compiled.sign * (1 if row.upper < np.inf else -1))
    prices = ComponentMap((constraint, 0.0) for constraint in disjuncts.originals())
    prices.update(zip(constraints, duals.tolist(), strict=True))
    pairs = zip(compiled.variables, reduced.tolist(), strict=False)
    return prices, ComponentMap(pair for pair in pairs if not pair[0].fixed)


def _without_our_bounds(
    program: Program, problem: Problem, named: Indices, written: set[int]
) -> Program:
    """Rows that were `written` for disjuncts go. The bounds and inequalities of networks give way
    a little, so that one that only follows from the user's cannot take their price.
    """
    constraints, scaling = _constraints(problem), problem.program.scaling
    room = _GIVE * scaling.row_units(program.matrix) * (program.row_lower < program.row_upper)
    room[named] *= list(map(is_in_a_network, constraints))
    room[named[np.isin(list(map(id, constraints)), list(written))]] = np.inf
    give = np.zeros(len(program.cost))
    give[: len(problem.compiled.variables)] = list(map(is_in_a_network, problem.compiled.variables))
    give *= _GIVE * scaling.unit * (program.lower < program.upper)
    return replace(
        program,
        row_lower=program.row_lower - room,
        row_upper=program.row_upper + room,
        lower=program.lower - give,
        upper=program.upper + give,
    )


def _short_step(program: Program, point: Floats, scaling: Scaling) -> LinearProgram:
    """The LP in a step from `point`, which counts as meeting every row."""
    reach, activity = (
        _REACH * (abs(point - scaling.origin) + 1e-2 * scaling.unit),
        program.matrix @ point,
    )
    sides = np.minimum(program.row_lower - activity, 0), np.maximum(program.row_upper - activity, 0)
    box = np.clip(program.lower - point, -reach, 0), np.clip(program.upper - point, 0, reach)
    return LinearProgram(program.matrix, *sides, *box)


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
    count = len(problem.compiled.constraints)
    values = np.append(
        (program.matrix @ point)[:count], [row.at(point[row.columns]) for row in rows]
    )
    return (
        np.append(program.row_lower[:count], [row.lower for row in rows]) - values,
        np.append(program.row_upper[:count], [row.upper for row in rows]) - values,
    )
