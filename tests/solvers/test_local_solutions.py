"""Solutions of nonconvex GDP from a local solver, against each choice of disjuncts alone."""

import itertools
import math
import signal
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

import pyomo_nn
from examples import flowsheet
from pyomo_nn.solvers import plan
from pyomo_nn.solvers.backends import pounce
from pyomo_nn.solvers.steps import local_solutions
from pyomo_nn.solvers.subproblems.choices import Choices
from pyomo_nn.solvers.subproblems.logic_based import LogicBased
from tests.solvers.conftest import network_model, random_layers
from tests.solvers.curved import best_choice, curved
from tests.transformations.helpers import transformed


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(local_solutions, "_FEW_COLUMNS", 0)


@pytest.fixture
def alone(monkeypatch):
    """The step with no search after it, and patient enough to try every choice of a small model."""
    monkeypatch.setattr(
        plan, "PLAN", plan.PLAN[: plan.PLAN.index(local_solutions.LocalSolutions) + 1]
    )
    monkeypatch.setattr(plan, "_retries", lambda *_: [])
    monkeypatch.setattr(local_solutions, "_patience", lambda _: 15)


@pytest.mark.parametrize(
    ("seed", "name", "unit", "offset"),
    [
        (1, "gdp.ideal_nonextended", 1, 0),
        (3, "gdp.ideal_nonextended", 1e-6, 0),
        (4, "gdp.tight_bigm", 1, 1e4),
        (6, "gdp.cayley", 1, 0),
        (10, "gdp.tight_bigm", 1e6, 0),
        (11, "gdp.bigm", 1, 0),
    ],
)
def test_it_finds_the_best_choice_and_proves_nothing(alone, seed, name, unit, offset):
    result = pyomo_nn.solve(transformed(curved(seed, unit, offset), name))
    assert result.objective / unit == pytest.approx(best_choice(seed), abs=1e-4)
    assert result.bound == -math.inf and result.status != "optimal"


def two_valleys():
    """The initial values lead to the worse valley, and the tangents there hide the better one."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=1), pyo.Var(bounds=(-9, 30))
    m.curve = pyo.Constraint(expr=m.y >= 3 * (m.x**2 - 1) ** 2 + m.x)
    m.side = Disjunction(expr=[[m.x >= 0.5], [m.x <= -0.5]])
    m.side.disjuncts[0].indicator_var.value, m.side.disjuncts[1].indicator_var.value = True, False
    m.cost = pyo.Objective(expr=m.y)
    x = np.linspace(-2, 2, 400_001)
    return transformed(m, "gdp.ideal_nonextended"), (3 * (x**2 - 1) ** 2 + x).min()


def test_tangents_that_cut_off_the_optimum_reach_no_bound(monkeypatch):
    m, best = two_valleys()
    cuts_it_off, tangents_at, trials = [], Choices._tangents_at, LogicBased.trials

    def noted(self, trial):
        tangents, variables = tangents_at(self, trial), self._nlp.problem.compiled.variables
        optimum = np.array([{"x": -1.04, "y": best}.get(v.name, 0) for v in variables])
        miss = tangents.rows @ self._nlp.scale.columns.scaled(optimum) - tangents.sides
        cuts_it_off.append(miss.max() > 1e-3)
        return tangents

    monkeypatch.setattr(Choices, "_tangents_at", noted)
    monkeypatch.setattr(LogicBased, "trials", lambda *given: itertools.islice(trials(*given), 1))
    result = pyomo_nn.solve(m)
    local = next(step for step in result.steps if step.name == "local solutions")
    assert cuts_it_off[0] and local.objective > 0.9 and local.bound == -math.inf
    assert all(step.bound <= best + 1e-5 for step in result.steps)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-4))


def test_the_flowsheet_matches_each_choice_alone():
    solver = SolverFactory("scip_direct", load_solutions=False, rel_gap=1e-2)
    solver.config.raise_exception_on_nonoptimal_result = False
    solver.config.solver_options = {"display/verblevel": 0}
    result = pyomo_nn.solve(transformed(flowsheet.build_model(), "gdp.ideal_nonextended"), gap=1e-3)
    profits = []
    for choice in itertools.product(range(2), repeat=3):
        m = flowsheet.build_model()
        for disjunction, k in zip(m.choices.values(), choice, strict=True):
            for j, disjunct in enumerate(disjunction.disjuncts):
                disjunct.indicator_var.fix(j == k)
        pyo.TransformationFactory("gdp.fix_disjuncts").apply_to(m)
        profits.append(solver.solve(m).incumbent_objective or -math.inf)
    local = next(step for step in result.steps if step.name == "local solutions")
    assert result.status == "optimal" and result.bound >= max(profits) - 1e-3
    assert local.objective == pytest.approx(max(profits), rel=1e-3)


def test_general_integers_and_equalities_that_repeat_others(alone):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.1, 9)), pyo.Var(bounds=(0.1, 9))
    m.n = pyo.Var(bounds=(1, 7), within=pyo.Integers, initialize=2)
    rows = m.x * m.y == m.n, m.x == m.y**2, m.x**2 * m.y**2 == m.n**2
    m.rows = pyo.Constraint(range(3), rule=lambda _, k: rows[k])
    m.cost = pyo.Objective(expr=(m.x - 2.9) ** 2)
    best = min((n ** (2 / 3) - 2.9) ** 2 for n in range(1, 8))
    assert pyomo_nn.solve(m).objective == pytest.approx(best, abs=1e-7)


def test_a_network_beside_a_nonconvex_row(alone):
    m = network_model([2, 6, 1], seed=1)
    m.circle = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 == 0.5)
    angles = np.linspace(0, 2 * np.pi, 100_000)
    net = pyomo_nn.Network.from_layers(random_layers([2, 6, 1], 1))
    best = net(0.5**0.5 * np.c_[np.cos(angles), np.sin(angles)]).max() + 3
    assert pyomo_nn.solve(m).objective == pytest.approx(best, abs=1e-4)
    assert m.nn.residual() < 1e-6


@pytest.mark.parametrize(("stop", "limit"), [("time_limit", 2), ("interrupted", 60)])
def test_the_local_solver_stops_at_once_and_in_silence(monkeypatch, capfd, stop, limit):
    iterations = []

    def spend(_):
        iterations.append(None)
        if len(iterations) == 3:
            signal.raise_signal(signal.SIGINT) if stop == "interrupted" else time.sleep(limit)

    monkeypatch.setattr(pounce, "spend", spend)
    result = pyomo_nn.solve(
        transformed(flowsheet.build_model(), "gdp.tight_bigm"), time_limit=limit
    )
    assert result.status == stop and 3 <= len(iterations) <= 6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("seed", "state", "upset"), [(1, 2.0, -0.4), (2, -1.2, 0.2)])
def test_a_small_quadratic_objective_takes_few_nodes(seed, state, upset):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    hidden = rng.normal(size=(6, 2)), 0.3 * rng.normal(size=6), "relu"
    net = pyomo_nn.Network.from_layers([hidden, (0.4 * rng.normal(size=(1, 6)), [upset], None)])
    m.u, m.x = pyo.Var(range(2), bounds=(-1, 1)), pyo.Var(range(2), bounds=(-9, 9))
    m.nn = pyomo_nn.NetworkBlock(net, inputs=[[state, m.u[0]], [m.x[0], m.u[1]]])
    m.step = pyo.Constraint(range(2), rule=lambda m, t: m.x[t] == m.nn.outputs[t, 0])
    m.goal = pyo.Objective(expr=sum((m.x[t] - 0.3) ** 2 + 0.1 * m.u[t] ** 2 for t in range(2)))
    u, v = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 401)] * 2))
    first = net(np.c_[np.full(len(u), state), u])[:, 0]
    second = net(np.c_[first, v])[:, 0]
    on_a_grid = ((first - 0.3) ** 2 + (second - 0.3) ** 2 + 0.1 * (u**2 + v**2)).min()
    result = pyomo_nn.solve(transformed(m, "gdp.ideal_nonextended"))
    assert result.status == "optimal" and result.nodes < 100
    assert on_a_grid - 1e-3 <= result.objective <= on_a_grid + 1e-6
