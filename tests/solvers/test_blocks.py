"""Blocks, their cuts, and the solutions that come first, against the whole model."""

import logging
import math
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_nn
from pyomo_nn.solvers.backends import scip_settings
from pyomo_nn.solvers.backends.exchange import Exchange, Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.side_by_side import optimize, side_by_side
from pyomo_nn.solvers.problems.blocks import SHARED, Blocks
from pyomo_nn.solvers.problems.compile import compile_model
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.solve import solve_with
from pyomo_nn.solvers.steps import reduce
from pyomo_nn.solvers.subproblems import pricing
from pyomo_nn.solvers.subproblems.column_generation import ColumnGeneration
from pyomo_nn.solvers.subproblems.master import Linking
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.predictors import read_predictors
from tests.solvers import surrogates
from tests.solvers.linked import (
    COPIES,
    KINDS,
    SIZE,
    WAYS,
    expected,
    forest,
    is_right,
    linked,
    solved,
)
from tests.transformations.helpers import transformed

IDEAL = "gdp.ideal_nonextended"
FORESTS = {KINDS[seed % len(KINDS)]: seed for seed in range(1, 33, 3)}


def problem_of(model):
    compiled = compile_model(model := transformed(model, IDEAL))
    return Problem(compiled, Functions(), predictors=read_predictors(Contents(model), compiled))


def maximum(program, cost):
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    box = Bounds(program.lower, program.upper)
    return -milp(-cost, constraints=rows, integrality=program.integer, bounds=box).fun


@pytest.mark.parametrize(
    ("kind", "groups", "links", "shared"),
    [("equal", 1, SIZE, 0), ("unequal", COPIES, SIZE, 0), ("shared integer", 1, SIZE, 1)],
)
def test_each_predictor_claims_the_rows_that_touch_it_alone(kind, groups, links, shared):
    problem = problem_of(linked(FORESTS[kind]))
    blocks, varies = Blocks(problem), problem.program.lower < problem.program.upper
    assert (blocks.count, len(blocks.equal_ones())) == (COPIES, groups)
    assert (blocks.linking.sum(), (blocks.owner[varies] == SHARED).sum()) == (links, shared)


def test_a_bound_of_its_own_makes_a_block_unequal():
    model = linked(FORESTS["equal"])
    model.y[1].setub(0.5)
    assert sorted(map(len, Blocks(problem_of(model)).equal_ones())) == [1, 2]


@pytest.mark.parametrize("nodes", [1, 1e7])
@pytest.mark.parametrize("kind", ["equal", "shared input", "disjuncts"])
def test_no_solution_of_the_whole_model_breaks_a_cut(kind, nodes, monkeypatch):
    monkeypatch.setattr(pricing, "_NODES_BY_NONZEROS", nodes)
    problem = problem_of(linked(FORESTS[kind]))
    program, blocks = problem.program, Blocks(problem)
    columns = ColumnGeneration(blocks, Linking(program, blocks), Settings())
    columns.run(None, lambda _: 1e-6, -math.inf)
    for group, prices, side in [*columns.outer.cuts[:2], *columns.cuts]:
        cost = np.zeros(len(program.cost))
        cost[columns.linking.groups[group][-1].interface] = prices
        assert maximum(program, cost) <= side + 1e-6
    relaxed = program.value(program.relaxation().maximize(program.cost).point)
    assert expected(FORESTS[kind]) - 1e-6 <= columns.bound
    assert columns.bound < relaxed - 1e-3 or nodes == 1


CASES = [(seed, WAYS[seed % len(WAYS)]) for seed in FORESTS.values()]
CASES += [(22, "blind"), (13, "blind"), (25, "blind"), (28, "cuts alone"), (22, "out of time")]
CASES += [(11, "as usual"), (18, "blind"), (24, "cuts alone"), (20, "as usual"), (21, "few nodes")]
CASES += [(55, "blind"), (88, "as usual"), (88, "blind")]


@pytest.mark.parametrize(("number", "case"), list(enumerate(CASES)))
def test_linked_blocks_have_the_optimum_of_big_m(number, case):
    (seed, way), solver = case, ["scip", "highs", "cplex", "gurobi"][number % 4]
    result = solved(seed, solver, ugly=number % 3 > 0, way=way, threads=1 + number % 2)
    assert "block hulls" in [step.name for step in result.steps]
    assert is_right(result, expected(seed)), result


@pytest.mark.parametrize("solver", ["cplex", "gurobi"])
def test_a_free_licence_does_not_limit_what_the_blocks_solve(solver):
    model = transformed(linked(FORESTS["equal"], count=40), IDEAL)
    result = pyomo_nn.solve(model, solver)
    assert result.status == "optimal" and model.nconstraints() > 2000
    for k in range(40):
        x = [model.x[k, j].value for j in range(SIZE)]
        assert model.y[k].value == pytest.approx(forest(FORESTS["equal"])(x)[0], abs=1e-6)


def test_jobs_overlap_inside_the_solver_and_nowhere_else():
    both, in_python = threading.Barrier(2, timeout=10), []

    class Model:
        optimizeNogil = staticmethod(both.wait)

        def setParam(self, *_):
            pass

    def job():
        optimize(Model())
        in_python.append(None)
        time.sleep(0.01)
        return len(in_python)

    assert sorted(side_by_side([job, job], threads=2)) == [1, 2]


@pytest.mark.parametrize("kind", ["equality", "binaries", "disjuncts", "series"])
def test_a_solution_comes_before_any_search(kind):
    model = transformed(linked(FORESTS[kind], ugly=True), IDEAL)
    result = pyomo_nn.solve(model, target=-1e3)
    assert (result.status, result.steps[-1].name) == ("target", "first solution")
    assert result.objective == pytest.approx(pyo.value(model.goal))
    assert result.objective <= expected(FORESTS[kind]) + 1e-5


def test_scip_keeps_its_heuristics_while_there_is_no_solution():
    exchange = Exchange(problem_of(linked(1)).program, Functions(), Settings())
    exchange.kind, turned_off = "trees", []
    for exchange.has_solution in (False, True):
        parameters = scip_settings.parameters(exchange, is_short=False)
        turned_off.append(any(name.startswith("heuristics/") for name in parameters))
    assert turned_off == [False, True]


def test_cells_on_many_inputs_tighten_the_bound_and_keep_the_optimum(monkeypatch):
    monkeypatch.setattr(reduce, "BY_NEURONS", 0)
    best, gaps = surrogates.expected(30), []
    for without in ({"block hulls"}, {"block hulls", "many inputs"}):
        model = transformed(surrogates.surrogate(30, ugly=True), IDEAL)
        result, _ = solve_with(model, "scip", Settings(without=frozenset(without)))
        assert result.objective == pytest.approx(best, abs=2e-5)
        gaps += [abs(step.bound - best) for step in result.steps if step.name == "reduce"]
    assert gaps[0] < 0.8 * gaps[1]


def test_a_forest_in_a_disjunct_brings_no_warning_about_its_own_params(caplog):
    with caplog.at_level(logging.WARNING, "pyomo"):
        transformed(linked(FORESTS["disjuncts"]), IDEAL)
    assert not caplog.records
