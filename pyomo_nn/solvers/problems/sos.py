"""A model's special ordered sets, as binaries, rows and indicator constraints of its problem."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.gdp import GDP_Error

from pyomo_nn.expressions.sos import is_written
from pyomo_nn.programs.sos import with_sets
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.transformations.reading.model import Compiled
from pyomo_nn.transformations.writing.maps import SourceMaps


def with_sos_rows(compiled: Compiled, deadline: float) -> Compiled:
    """Its further columns stand for no variable, so they come after all that do."""
    if not compiled.sets:
        return compiled
    program, slacks = compiled.program, np.zeros(len(compiled.variables), dtype=bool)
    lower, upper = program.lower.copy(), program.upper.copy()
    for j in (j for each in compiled.sets for j in each.columns.tolist()):
        variable = compiled.variables[j]
        slacks[j] = is_written(variable) and not program.cost[j]
        if variable.fixed and variable.is_integer():  # A solver's 1e-10 stands for 0.
            lower[j] = upper[j] = round(lower[j])
    program = replace(program, lower=lower, upper=upper)
    program, indicators = with_sets(program, compiled.sets, slacks, deadline)
    return replace(compiled.with_program(program), sets=(), indicators=indicators)


def refuse_indicators(solver: str, problem: Problem, deadline: float) -> None:
    """HiGHS has none. It needs none to confirm that the other rows are infeasible."""
    compiled, program = problem.compiled, problem.program
    if solver != "highs" or not compiled.indicators:
        return
    if program.relaxation(deadline).maximize(0 * program.cost).status == "infeasible":
        return
    j = compiled.indicators[0].column
    where, remedy = "of an SOSConstraint", "Give it bounds"
    if is_written(compiled.variables[j]) and len(rows := program.by_column[:, [j]].indices):
        row, where = compiled.constraints[rows[0]], "of a disjunct"
        with suppress(GDP_Error):
            where = f"of constraint '{SourceMaps().get_src_constraint(row).name}'"
        columns = program.matrix[rows[:1]].indices
        unbounded = columns[np.isinf(program.upper - program.lower)[columns]].tolist()
        j = next((k for k in unbounded if not is_written(compiled.variables[k])), j)
        remedy += ", or transform with M in a BigM Suffix or as bigM="
    raise ValueError(
        f"Variable '{compiled.variables[j].name}' {where} is unbounded, and HiGHS has no indicator "
        f"constraints. {remedy}, or use solver='scip', 'cplex' or 'gurobi'."
    )
