"""The chain of steps: what it lists, and that each status is true."""

import math
import os
import pickle
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn
from examples.benchmarks import gdp_models
from pyomo_nn.solvers import plan
from pyomo_nn.solvers.backends import scip, scip_plugins
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.solve import solve_with
from pyomo_nn.solvers.steps import search
from tests.transformations.helpers import optimum, transformed

IDEAL = "gdp.ideal_nonextended"
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), axis=-1).reshape(-1, 2)


def network(sizes, kind, seed=0, units=1):
    rng = np.random.default_rng(seed)
    shapes = zip(sizes[1:], sizes, strict=False)
    *hidden, (w, b) = [(rng.normal(size=shape), rng.normal(size=shape[0]) / 3) for shape in shapes]
    last = (w.T * units).T, b * units, None
    return pyomo_nn.Network.from_layers([*((*layer, kind) for layer in hidden), last])


def block(net):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(net.input_size), bounds=(-1, 1))
    m.nn = pyomo_nn.NetworkBlock(net, m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0])
    return m


class TestSteps:
    def test_they_are_listed_and_logged_and_never_get_worse(self, capfd, monkeypatch):
        monkeypatch.setattr(search, "SHORT", {"sequencing": 1})
        result = pyomo_nn.solve(transformed(gdp_models.job_shop(1, 5, 3), IDEAL), tee=True)
        names = [step.name for step in result.steps]
        assert names[0] == "compile" and names[-3:] == ["short search", "shrink", "search"]
        lines = capfd.readouterr().out.splitlines()
        assert [line[10:] for line in lines if line.startswith("pyomo_nn: ")] == names[1:]
        values = [math.inf if step.objective is None else step.objective for step in result.steps]
        bounds = [step.bound for step in result.steps]
        assert values == sorted(values, reverse=True) and bounds == sorted(bounds)
        assert (values[-1], bounds[-1]) == (result.objective, result.bound)
        assert bounds[-3] > -math.inf and sum(s.seconds for s in result.steps) <= result.seconds
        assert str(result.steps).splitlines()[-1].split()[2:] == [f"{result.objective:.8g}"] * 2
        assert pickle.loads(pickle.dumps(result)) == result

    def test_a_slower_machine_takes_the_same_route(self, monkeypatch):
        m, now = transformed(block(network([4, 16, 16, 1], "relu")), IDEAL), time.monotonic
        first = pyomo_nn.solve(m)
        monkeypatch.setattr(time, "monotonic", lambda: 50 * now())
        second = pyomo_nn.solve(m)
        routes = [[(s.name, s.objective, s.bound) for s in each.steps] for each in (first, second)]
        assert routes[0] == routes[1] and (first.nodes, first.cuts) == (second.nodes, second.cuts)

    def test_a_point_that_fails_the_check_and_a_false_bound_do_not_count(self, monkeypatch):
        class Boast(Step):
            name = "boast"

            def apply(self, problem):
                self.chain.offer(problem.program.upper)
                self.chain.record.prove(-1e6)
                return problem

        monkeypatch.setattr(plan, "PLAN", [Boast, *plan.PLAN])
        m = gdp_models.job_shop(0, 3, 2)
        result, best = pyomo_nn.solve(transformed(m, IDEAL)), optimum(transformed(m, "gdp.bigm"))
        assert (result.status, result.objective, result.bound) == pytest.approx(
            ("optimal", best, best)
        )

    def test_one_that_is_not_known_cannot_be_left_out(self):
        with pytest.raises(ValueError, match="reducing"):
            solve_with(
                block(network([1, 1], None)), "scip", Settings(without=frozenset(["reducing"]))
            )

    @pytest.mark.parametrize("solver", ["scip", "highs"])
    def test_a_search_whose_root_took_its_time_is_continued(self, solver, monkeypatch):
        monkeypatch.setattr(search, "SHORT", {"sequencing": 1})
        monkeypatch.setattr(search, "_SHORT_SHARE", 0)
        m = transformed(gdp_models.job_shop(1, 5, 3), IDEAL)
        result = pyomo_nn.solve(m, solver, time_limit=60)
        assert (result.status, result.steps[-1].name) == ("optimal", "short search")
        assert result.nodes > 1


@pytest.mark.parametrize("way", ["terms", "equality", "inequality"])
@pytest.mark.parametrize("kind", ["relu", "tanh"])
def test_an_unpaid_penalty_hides_nothing(kind, way):
    net = network([2, 8, 8, 2], kind, seed=2, units=np.array([1, 1e5]))
    m, y = block(net), net(GRID)
    limit = float(np.quantile(y[:, 1], 0.9))
    m.excess, m.cost = pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
    m.limit = pyo.Constraint(expr=m.nn.outputs[1] <= limit + m.excess)
    m.goal.expr += 1e6 * m.excess
    if way != "terms":
        m.total = pyo.Constraint(
            expr=m.cost == m.goal.expr if way == "equality" else m.cost >= m.goal.expr
        )
        m.goal.expr = m.cost
    result = pyomo_nn.solve(transformed(m, IDEAL))
    assert result.status == "optimal" and result.gap <= 1e-6 and result.resolution < 1e-4
    assert -0.05 <= result.objective - y[y[:, 1] <= limit, 0].min() <= 1e-5


@pytest.mark.parametrize("named", [False, True])
def test_a_soft_equality_with_a_huge_price(named, solver):
    net = network([2, 10, 10, 2], "relu", seed=2, units=np.array([1, 1e5]))
    hard, soft = block(net), block(net)
    wanted = float(net([0.3, 0.1])[1])
    hard.level = pyo.Constraint(expr=hard.nn.outputs[1] / 1e5 == wanted / 1e5)
    soft.over, soft.under, soft.cost = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(3))
    soft.level = pyo.Constraint(expr=soft.nn.outputs[1] + soft.under - soft.over == wanted)
    soft.goal.expr += 100 + 1e5 * (soft.over + soft.under)
    if named:
        soft.total, soft.goal.expr = pyo.Constraint(expr=soft.cost == soft.goal.expr), soft.cost
    result = pyomo_nn.solve(transformed(soft, IDEAL), solver)
    best = 100 + optimum(transformed(hard, "gdp.bigm"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=2e-4))


def test_an_optimum_of_zero_has_no_gap(solver):
    net = network([2, 12, 12, 1], "relu")
    m, wanted = block(net), float(net([0.2, -0.4])[0])
    m.miss = pyo.Var()
    m.sides = pyo.Constraint([1, -1], rule=lambda m, s: m.miss >= s * (m.nn.outputs[0] - wanted))
    m.goal.expr = m.miss
    result = pyomo_nn.solve(transformed(m, IDEAL), solver)
    assert (result.status, result.gap) == ("optimal", 0) and result.resolution < 1e-5
    assert abs(result.objective) <= result.resolution


def test_a_solvers_own_gap_option_is_the_gap(model_of):
    m = model_of((30, 10, 10, 1), bounds="interval")
    result = pyomo_nn.solve(m, "highs", options={"mip_rel_gap": 0.3})
    assert result.status == "optimal" and 1e-3 < result.gap <= 0.3
    assert pyomo_nn.solve(m, "highs", options={"mip_abs_gap": 1e9}).status == "limit"
    assert pyomo_nn.solve(m, "cplex", options={"mip.limits.upperobjstop": -1e9}).status == "limit"


def test_a_search_ends_although_scip_turns_our_solutions_down(monkeypatch):
    """As it does where they meet our tolerance, but not the tighter one that it has."""
    solution_of = scip_plugins.solution_of
    monkeypatch.setattr(scip, "solution_of", lambda m, v, point: solution_of(m, v, point + 1e-3))
    net, m = network([2, 10, 10, 1], "tanh", seed=3), pyo.ConcreteModel()
    m.x, m.y, m.mode = (
        pyo.Var(range(2), bounds=(-1, 1)),
        pyo.Var(bounds=(-99, 99)),
        Disjunct([-1, 1]),
    )
    for sign, mode in m.mode.items():
        mode.nn = pyomo_nn.NetworkBlock(net, m.x)
        mode.gain = pyo.Constraint(expr=m.y == sign * mode.nn.outputs[0])
    m.choice, m.goal = Disjunction(expr=list(m.mode.values())), pyo.Objective(expr=-m.y)
    settings = Settings(time.monotonic() + 60, without=frozenset(["reduce"]))
    result = solve_with(transformed(m, IDEAL), "scip", settings)[0]
    assert result.status == "optimal" and result.nodes < 100 and settings.remaining()
    assert -result.objective == pytest.approx(abs(net(GRID)).max(), rel=1e-3)


@pytest.mark.parametrize("kind", ["relu", "tanh"])
def test_unbounded_needs_a_ray_and_a_solution(kind, solver):
    m = block(network([2, 20, 1], kind))
    m.sold = pyo.Var(range(2))
    m.supply = pyo.Constraint(expr=1e-7 * m.sold[0] - 3 * m.sold[1] <= m.nn.outputs[0])
    m.goal.expr = -m.sold[0]
    m, solver = transformed(m, IDEAL), "scip" if kind == "tanh" else solver
    result = pyomo_nn.solve(m, solver, cutoff=-5)
    assert (result.status, result.objective, result.bound) == ("unbounded", None, -math.inf)
    m.cap = pyo.Constraint(expr=m.sold[1] <= 1e-12 * m.sold[0])
    assert pyomo_nn.solve(m, solver).status == "optimal"
    m.cap = m.nn.outputs[0] >= m.nn.outputs[0].ub + 1e-3
    assert pyomo_nn.solve(m, solver).status == "infeasible"


@pytest.mark.parametrize("trace", [1e-3, 1e-4, 1e-5])
def test_trace_amounts_are_not_infeasible(trace):
    m, steps, stages = pyo.ConcreteModel(), range(4), range(4)
    m.x, m.rate = pyo.Var(steps, stages, bounds=(0, 1)), pyo.Var(steps, stages)
    m.heat, m.rows = pyo.Var(steps, bounds=(0.1, 1)), pyo.ConstraintList()
    for k, start in enumerate([1 - trace, trace, 0, 0]):
        m.rows.add(m.x[0, k] == start)
    for t in steps[1:]:
        flow = [0, m.heat[t] * m.x[t, 0] * m.x[t, 2], 0.5 * m.x[t, 1], 0.4 * m.x[t, 2], 0]
        for k in stages:
            m.rows.add(m.rate[t, k] == flow[k] - flow[k + 1])
            m.rows.add(m.rate[t, k] == 100 * (m.x[t, k] - m.x[t - 1, k]))
    m.goal = pyo.Objective(expr=sum(m.heat.values()))
    for sense, best in ((pyo.maximize, 4), (pyo.minimize, 0.4)):
        # Nor is the last solution optimal, just because presolve finds no other.
        m.goal.sense, warm = sense, Settings(warm_start=True, without={"local solutions"})
        assert solve_with(m, "scip", warm)[0].objective == pytest.approx(best)
    assert pyomo_nn.solve(m).objective == pytest.approx(0.4)


def test_a_curve_of_a_binary_keeps_both_its_values():
    """SCIP's probing cut one of them off in a quarter of these."""
    for seed in range(16):
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        net = network([1, 1, 1], ["sigmoid", "tanh", "exp", "softplus"][seed % 4], seed)
        m.b, m.x = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 4), within=pyo.Integers)
        m.d = Disjunction(expr=[[m.x == v] for v in [0, 4, *rng.integers(0, 5, 12).tolist()]])
        m.low, m.high = pyo.Constraint(expr=m.x >= 2 * m.b), pyo.Constraint(expr=m.x <= 1 + 3 * m.b)
        m.nn = pyomo_nn.NetworkBlock(net, [m.b])
        m.goal = pyo.Objective(expr=m.nn.outputs[0])
        result = pyomo_nn.solve(transformed(m, "gdp.tight_bigm"))
        assert result.objective == pytest.approx(net([[0], [1]]).min(), abs=1e-6), seed


@pytest.mark.parametrize("kind", ["relu", "tanh"])
def test_networks_in_series_whatever_the_order_of_their_blocks(kind):
    first, second = network([1, 10, 1], kind), network([2, 10, 1], kind, seed=1)
    m = pyo.ConcreteModel()
    m.u, m.stage = pyo.Var(range(2), bounds=(-1, 1)), pyo.Block(range(2))
    m.stage[1].nn = pyomo_nn.NetworkBlock(first, [m.u[0]])
    m.stage[0].nn = pyomo_nn.NetworkBlock(second, [m.stage[1].nn.outputs[0], m.u[1]])
    m.goal = pyo.Objective(expr=m.stage[0].nn.outputs[0])
    result = pyomo_nn.solve(transformed(m, IDEAL))
    best = second(np.column_stack([first(GRID[:, :1]), GRID[:, 1]])).min()
    assert result.status == "optimal" and -0.05 <= result.objective - best <= 1e-5
    assert [step.name for step in result.steps].count("tighten") == 1


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("bias", [8, 14, 20, 30, -30])
def test_a_saturated_network(bias, width):
    rng = np.random.default_rng(0)
    layers = [
        (rng.normal(size=(width, 1)), rng.normal(size=width), "sigmoid"),
        (rng.normal(size=(width, width)) / 5, np.full(width, bias), "sigmoid"),
        (rng.normal(size=(1, width)) / 10, [-9], "softplus"),
    ]
    net = pyomo_nn.Network.from_layers(layers)
    result, best = pyomo_nn.solve(block(net), time_limit=30), net(GRID[:201, :1]).min()
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_cutoff_loads_nothing_worse(solver):
    m = transformed(block(network([2, 12, 12, 1], "relu")), IDEAL)
    result = pyomo_nn.solve(m, solver, cutoff=optimum(m) - 1e-3)
    assert (result.status, result.objective, m.x[0].value) == ("cutoff", None, None)


@pytest.mark.parametrize(("solver", "option"), [("highs", "log_file"), ("gurobi", "LogFile")])
def test_a_solvers_own_log_file(solver, option, tmp_path, capfd):
    m = transformed(gdp_models.job_shop(0, 3, 2), IDEAL)
    pyomo_nn.solve(m, solver, options={option: str(tmp_path / "run.log")})
    assert len((tmp_path / "run.log").read_text()) > 100 and not any(capfd.readouterr())


def test_what_scip_prints_by_itself_is_silenced(capfd, monkeypatch):
    optimize = scip._optimize
    monkeypatch.setattr(scip, "_optimize", lambda *a: os.write(2, b"tolerance") and optimize(*a))
    m = transformed(gdp_models.job_shop(0, 3, 2), IDEAL)
    for tee, shown in ((False, "after"), (True, "toleranceafter")):
        pyomo_nn.solve(m, tee=tee)
        os.write(2, b"after")
        assert capfd.readouterr().err == shown
