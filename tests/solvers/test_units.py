"""The answer depends neither on units nor on how loose a bound is."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy import sparse
from scipy.optimize import linprog

import pyomo_nn
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.tightening import tighten
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.problems.compile import compile_model
from tests.solvers.units import NAMES, SOLVERS, Case
from tests.transformations.helpers import optimum, transformed


@pytest.mark.parametrize(
    "seed", [*range(6), 6, 9, 11, 13, 14, 18, 21, 24, 27, 35, 47, 521, 1010, 1044, 5004]
)
def test_every_transformation_and_solver_finds_the_enumerated_optimum(seed):
    case = Case(seed)
    for way in case.ways():
        verdict, result = case.judge(*way)
        assert verdict == "right", (way, result, case.optimum)


@pytest.mark.parametrize("seed", range(10))
def test_an_lp_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, cost = rng.normal(size=(6, 4)), rng.normal(size=4)
    a = np.vstack([a, np.eye(4)[0], -np.eye(4)[0]])
    b = np.append(a[:6] @ rng.random(4) + 0.1, [1, 0])
    expected = -linprog(-cost, a, b, bounds=(0, 1)).fun
    width, rows, unit = (
        10 ** rng.uniform(-8, 9, 4),
        10 ** rng.uniform(-9, 9, 8),
        10 ** rng.uniform(-9, 9),
    )
    lower = width * rng.uniform(-1e3, 1e3, 4) * [0, 1, 1, 1]
    matrix, upper = sparse.csr_array(rows[:, None] * a / width), lower + width
    sides, constant = rows * b + matrix @ lower, cost / width @ lower
    lower[0], upper[0] = (-np.inf, np.inf) if seed % 2 else (lower[0], upper[0])
    lp = LinearProgram(matrix, np.full(8, -np.inf), sides, lower, upper)
    assert lp.maximize(unit * cost / width).value / unit - constant == pytest.approx(expected)
    if not seed % 2:
        assert 0 <= lp.upper_bound(unit * cost / width) / unit - constant - expected <= 1e-6


@pytest.mark.parametrize("top", [None, 1e6, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_dense_rows_on_variables_without_useful_bounds(seed, top):
    """Nothing but the rows tells their sizes."""
    rng, size = np.random.default_rng(seed), [7, 25][seed % 2]
    a, b = rng.normal(size=(4 * size, size)), rng.random(4 * size)
    cost, units = -rng.random(4 * size) @ a, 10 ** (rng.uniform(-4, 4, size) * (seed % 4 // 2))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(size), bounds=lambda _, j: (top and -top * units[j], top and top * units[j])
    )
    x = np.array(list(m.x.values())) / units
    m.rows = pyo.Constraint(range(len(b)), rule=lambda _, i: a[i] @ x <= b[i])
    m.goal = pyo.Objective(expr=cost @ x)
    best = pytest.approx(linprog(cost, a, b, bounds=(None, None)).fun, rel=1e-6)
    result = pyomo_nn.solve(m, SOLVERS[seed % 4])
    assert (result.status, result.objective, pyomo_nn.relaxation_bound(m)) == (
        "optimal",
        best,
        best,
    )


@pytest.mark.parametrize("seed", [0, 1, 6, 7])
def test_the_relaxation_bound_in_any_units(seed):
    """The extended and the non-extended formulation have the same relaxation."""
    case = Case(seed)
    cuts, copies = (
        case.sign * pyomo_nn.relaxation_bound(transformed(case.model, name)) / case.unit
        for name in ("gdp.ideal_nonextended", "gdp.cayley")
    )
    assert cuts == pytest.approx(copies, abs=1e-5)
    assert cuts <= case.optimum + 1e-6


def test_a_small_objective_is_solved_to_the_relative_gap(solver, model_of, optimum_of):
    model = model_of((10, 6, 1), 1, bounds="interval")
    model.objective.expr *= 1e-9
    result = pyomo_nn.solve(model, solver)
    assert result.objective == pytest.approx(1e-9 * optimum_of((10, 6, 1), 1), rel=1e-6, abs=0)
    assert result.gap <= 1e-5


def test_a_large_constant_does_not_widen_the_gap(solver, model_of, optimum_of):
    model = model_of((10, 6, 1), 1, "gdp.bigm")
    model.objective.expr += 1e9
    found = pyomo_nn.solve(model, solver).objective - 1e9
    assert found == pytest.approx(optimum_of((10, 6, 1), 1), abs=1e-4)


def plant(seed, top, unit=1.0):
    """Units with fixed charges meet a demand. Only for some seeds does a row limit the flows."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.flow = pyo.Var(range(3), bounds=(-top * unit * (seed % 3 == 0), top * unit))
    m.cost, m.short = pyo.Var(range(3), bounds=(0, top)), pyo.Var(bounds=(0, top * unit))
    charge, price, size = rng.uniform(1, 5, (3, 3)).tolist()

    def choice(m, i):
        on = [m.cost[i] == charge[i] + price[i] * m.flow[i] / unit, m.flow[i] >= 0.1 * unit]
        return [[m.flow[i] == 0, m.cost[i] == 0], on + [m.flow[i] <= size[i] * unit] * (seed % 2)]

    m.choice = Disjunction(range(3), rule=choice)
    m.demand = pyo.Constraint(expr=sum(m.flow.values()) + m.short >= rng.uniform(0.5, 6) * unit)
    m.goal = pyo.Objective(expr=sum(m.cost.values()) + (1e7 if seed % 4 else 9) * m.short / unit)
    return m


@pytest.mark.parametrize("seed", range(6))
def test_very_loose_bounds(seed, solver):
    expected = optimum(transformed(plant(seed, 50), "gdp.hull"))
    for number, name in enumerate([*NAMES, "gdp.bigm", "gdp.hull"]):
        model = plant(seed, [1e6, 1e9][number % 2], 10.0 ** (3 * seed - 6))
        result = pyomo_nn.solve(transformed(model, name), solver)
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected)), name


@pytest.mark.parametrize("name", [*NAMES, "gdp.bigm", "gdp.hull"])
def test_what_the_disjuncts_imply_replaces_a_big_m(name):
    model = transformed(plant(1, 1e6), name)
    program = tighten(compile_model(model).program, Settings().remaining)
    with_flows = abs(program.matrix) @ ~program.integer > 0
    assert abs(program.matrix[with_flows][:, program.integer]).max() < 100
    assert model.flow[0].ub == 1e6


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.cayley", "gdp.bigm"])
def test_a_nonlinear_model_is_checked_too(name):
    m = pyo.ConcreteModel()
    m.x, m.spill = pyo.Var(range(2), bounds=(0, 1e6)), pyo.Var(bounds=(0, 1e6))
    m.charge = pyo.Var(range(2), bounds=(0, 100))
    m.unit = Disjunction(
        range(2), rule=lambda m, i: [[m.x[i] == 0, m.charge[i] == 0], [m.charge[i] == 10 + i]]
    )
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] >= 0.5 + m.spill)
    m.goal = pyo.Objective(expr=sum(m.charge[i] + (m.x[i] - m.spill) ** 2 for i in range(2)))
    result = pyomo_nn.solve(transformed(m, name))
    assert (result.status, result.objective) == ("optimal", pytest.approx(10.25, abs=1e-4))


@pytest.mark.parametrize(("unit", "top"), [(1, 10), (1, 1e4), (1, 1e6), (1e-6, 10), (1e8, 10)])
def test_nonlinear_disjuncts(unit, top):
    """The nearest point of two discs."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, top * unit))

    def distance(*centre):
        return sum((m.x[j] - centre[j] * unit) ** 2 for j in range(2))

    m.disc = Disjunction(expr=[[distance(1, 1) <= unit**2], [distance(7, 5) <= 4 * unit**2]])
    m.goal = pyo.Objective(expr=distance(4, 1))
    result = pyomo_nn.solve(transformed(m, "gdp.sharp"))
    assert (result.status, result.objective / unit**2) == ("optimal", pytest.approx(4, rel=1e-4))


@pytest.mark.parametrize("top", [10, 1e6])
def test_a_square_over_a_loose_range(top):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, top))
    m.goal = pyo.Objective(expr=(m.x - 3) ** 4 + (m.x - 3) ** 2)
    assert pyomo_nn.solve(m).status == "optimal"
    assert m.x.value == pytest.approx(3, abs=1e-2)


def test_a_square_beside_a_neuron_of_many_inputs():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(20), bounds=(0, 1))
    m.r = pyomo_nn.relu(sum(m.x.values()) - 2)
    m.goal = pyo.Objective(expr=(m.r.outputs[0] - 19) ** 2)
    assert pyomo_nn.solve(transformed(m, "gdp.sharp")).objective == pytest.approx(1)
