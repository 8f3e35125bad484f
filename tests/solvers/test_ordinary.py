"""Shrinking, extending and searching twice leave the optimum of ordinary GDP as it is."""

import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from sklearn.ensemble import RandomForestRegressor

import pyomo_nn
from examples.benchmarks import gdp_models
from pyomo_nn.programs.tightening import shrink
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.problems.compile import compile_model
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps import search
from pyomo_nn.solvers.steps.classify import kind_of
from pyomo_nn.solvers.steps.extend import Extend
from tests.transformations.helpers import optimum, transformed

IDEAL = "gdp.ideal_nonextended"


def random_model(seed, unit=1.0, offset=0.0):
    """Orderings, polytopes and units that are on or off, under rows that bound them."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(offset * unit, (offset + 30) * unit))
    x = [each / unit - offset for each in m.x.values()]
    m.total = pyo.Constraint(expr=sum(x) <= 25)

    def rule(_, k):
        a, b, c = (x[j] for j in random.permutation(6)[:3])
        p, q, r = (random.uniform(1, 5, 3) if seed % 2 else random.integers(1, 6, 3)).tolist()
        return [
            [[a + p <= b], [b + q <= a]],
            [[a == 0, b <= p], [b == r + 0.5 * a, c <= q], [a + c >= 2 * p, b >= q]],
            [[a + b <= p, a - c <= q], [a + 2 * c >= 3 * r, b - c >= -q]],
        ][k % 3 if seed % 3 else 0]

    m.choice = Disjunction(range(7), rule=rule)
    weights = random.uniform(-0.3, 1, 6).tolist()
    m.objective = pyo.Objective(expr=sum(w * each for w, each in zip(weights, x, strict=True)))
    return m


def problem_of(model):
    compiled = compile_model(transformed(model, IDEAL))
    return Problem(compiled, Functions())


def bound(program):
    return -program.relaxation().maximize(program.cost).value - program.offset


@pytest.fixture
def restarts(monkeypatch):
    """Stops the short search after its root, and lists the cutoffs that follow."""
    cutoffs = []

    def noting(program, at_least):
        cutoffs.extend([at_least] * math.isfinite(at_least))
        return shrink(program, at_least)

    monkeypatch.setattr(search, "SHORT", {"sequencing": 1, "general": 1})
    monkeypatch.setattr("pyomo_nn.solvers.steps.shrink.shrink", noting)
    return cutoffs


@pytest.mark.parametrize("seed", range(18))
def test_random_models_match_the_hull(seed, restarts):
    best = optimum(transformed(random_model(seed), "gdp.hull"))
    for solver, unit, offset in (("scip", 1, 0), ("highs", 1e-6, 0), ("scip", 1e5, 1e3)):
        result = pyomo_nn.solve(transformed(random_model(seed, unit, offset), IDEAL), solver)
        assert result.status == ("infeasible" if best is None else "optimal")
        assert result.objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("solver", ["scip", "highs"])
def test_a_second_search_starts_from_the_first_makespan(solver, restarts):
    model = gdp_models.job_shop(1, jobs=5, machines=3)
    result = pyomo_nn.solve(transformed(model, IDEAL), solver)
    assert result.objective == pytest.approx(optimum(transformed(model, "gdp.bigm")))
    assert len(restarts) == 1 and restarts[0] <= -result.objective + 1e-6


def test_a_makespan_in_hand_shrinks_every_m():
    model = gdp_models.job_shop(0, jobs=4, machines=3)
    program, best = problem_of(model).program, optimum(transformed(model, "gdp.bigm"))
    assert abs(program.matrix.data).max() > 2 * best
    shrunk = shrink(program, -best)
    assert abs(shrunk.matrix.data).max() <= best and shrunk.has_whole_numbers


def test_extending_passes_the_bound_of_the_hull_and_takes_a_start():
    model = gdp_models.contracts(0, periods=3, materials=2)
    problem, hull = problem_of(model), transformed(model, "gdp.hull")
    problem = problem.with_program(shrink(problem.program, -math.inf))
    step = Extend(SimpleNamespace(settings=Settings()))
    larger = step.apply(problem).program
    assert bound(problem.program) < 0.99 * bound(larger)
    assert optimum(hull, relaxed=True) < bound(larger) < optimum(hull)

    done = transformed(model, IDEAL)
    assert pyomo_nn.solve(done).objective == pytest.approx(optimum(hull))
    point = np.array([variable.value for variable in compile_model(done).variables])
    assert larger.violation(step.forward(point)) <= 1e-6


def test_sequencing_is_not_extended():
    problem = problem_of(gdp_models.strip_packing(0, 4))
    assert Extend(SimpleNamespace(settings=Settings())).apply(problem).program is problem.program


@pytest.mark.parametrize(
    ("build", "size", "is_tighter"),
    [
        (gdp_models.constrained_layout, 3, False),
        (gdp_models.process_network, 2, True),
        (gdp_models.batch_sizing, 4, False),
    ],
)
def test_the_nonlinear_kinds_match_big_m(build, size, is_tighter):
    theirs, ours = (transformed(build(0, size), name) for name in ("gdp.bigm", IDEAL))
    best = pyomo_nn.solve(theirs, gap=1e-4).objective
    assert pyomo_nn.solve(ours, gap=1e-4).objective == pytest.approx(best, rel=3e-4)
    their_gap, our_gap = (abs(pyomo_nn.relaxation_bound(m) - best) for m in (theirs, ours))
    assert our_gap <= (0.9 if is_tighter else 1.001) * their_gap


def test_the_kind_of_model_is_told_from_its_disjunctions():
    x = np.random.default_rng(0).random((200, 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    forest = RandomForestRegressor(5, max_depth=4, random_state=0).fit(x, x.prod(axis=1))
    m.forest = pyomo_nn.NetworkBlock(pyomo_nn.load(forest), m.x)
    models = m, gdp_models.strip_packing(0, 3), gdp_models.contracts(0, 2)
    kinds = [kind_of(problem_of(model)) for model in models]
    assert kinds == ["trees", "sequencing", "general"]
