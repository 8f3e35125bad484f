"""Nonlinear GDP models after Pyomo's transformations, and the bound of a nonlinear relaxation."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_nn
from tests.solvers.curved import best_choice, curved
from tests.transformations.helpers import transformed


@pytest.mark.parametrize(
    ("seed", "name", "unit", "offset", "top"),
    [
        (3, "gdp.bigm", 1e-6, 0, 5),
        (4, "gdp.bigm", 1, 1e4, 5),
        (6, "gdp.bigm", 1, 0, 30),  # an M of 3e9
        (10, "gdp.bigm", 1e6, 0, 5),
        (11, "gdp.bigm", 1e6, 0, 5),  # an optimum near 0
        (8, "gdp.hull", 1e6, 0, 5),
        (4, "gdp.hull", 1, 1e4, 5),
        (6, "gdp.hull", 1, 1e4, 5),
        (10, "gdp.hull", 1, 1e4, 5),
        (11, "gdp.hull", 1, 1e4, 5),
        (32, "gdp.hull", 1, 1e4, 5),
    ],
)
def test_the_optimum_is_that_of_the_best_choice(seed, name, unit, offset, top):
    result = pyomo_nn.solve(transformed(curved(seed, unit, offset, top), name))
    expected = pytest.approx(best_choice(seed), abs=1e-4)
    assert (result.status, result.objective / unit) == ("optimal", expected)


@pytest.mark.parametrize("seed", [3, 10])
def test_a_bound_is_valid_at_any_time_limit(seed):
    m = transformed(curved(seed), "gdp.bigm")
    bounds = [pyomo_nn.relaxation_bound(m, time_limit=limit) for limit in (0, 0.02, None)]
    assert max(bounds) <= bounds[-1] + 1e-4 and -math.inf < bounds[-1] <= best_choice(seed) + 1e-5
    assert m.v[0].value is None


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_bound_of_two_discs(unit):
    """Big-M lets the point (2, 3) pass. A row y² ≤ 1 keeps it 2 away."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-unit, 5 * unit)), pyo.Var(bounds=(-3 * unit, 3 * unit))
    m.d = Disjunction(expr=[[(m.x - a * unit) ** 2 + m.y**2 <= unit**2] for a in (0, 4)])
    m.o = pyo.Objective(expr=(m.x - 2 * unit) ** 2 + (m.y - 3 * unit) ** 2)
    # With M = 33 and z = ½, big-M allows 4 + y² ≤ 17.5.
    assert pyomo_nn.relaxation_bound(transformed(m, "gdp.bigm")) / unit**2 == (
        pytest.approx(0, abs=1e-4)
    )
    m.cap = pyo.Constraint(expr=m.y**2 <= unit**2)
    bound = pyomo_nn.relaxation_bound(transformed(m, "gdp.bigm"))
    assert bound / unit**2 == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.sharp", "gdp.cayley"])
@pytest.mark.parametrize("top", ["relu", "maximum"])
def test_a_nonlinear_bound_has_the_cuts(name, top):
    """At x = (1, 0) the hull has y = 0, and big-M allows ¼."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    t = m.x[0] + m.x[1] - 1.5
    m.f = pyomo_nn.relu(t) if top == "relu" else pyomo_nn.maximum(t, 0, t / 2 + 0.01 * m.x[1])
    m.corner = pyo.Constraint(expr=m.x[0] - m.x[1] >= 1)
    m.o = pyo.Objective(expr=pyo.exp(m.f.outputs[0]), sense=pyo.maximize)
    assert pyomo_nn.relaxation_bound(transformed(m, "gdp.bigm")) > 1.2
    assert pyomo_nn.relaxation_bound(transformed(m, name)) == pytest.approx(1, abs=1e-4)


def test_a_relaxation_without_a_solution():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.never, m.o = pyo.Constraint(expr=m.x**2 >= 2), pyo.Objective(expr=m.x)
    assert pyomo_nn.relaxation_bound(m) == math.inf
