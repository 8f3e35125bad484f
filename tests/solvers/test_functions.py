"""Each of Pyomo's functions, against its values on a grid."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import units

import pyomo_nn

CURVES = {
    "tanh": (pyo.tanh, -3, 2),
    "wide tanh": (pyo.tanh, -900, 2000),
    "low tanh": (pyo.tanh, -900, 2),
    "tanh of tanh": (lambda x: pyo.tanh(3 * pyo.tanh(x) - x), -4, 4),
    "sigmoid": (lambda x: 3 / (1 + pyo.exp(-x)), -600, 600),
    "sinh": (pyo.sinh, -2, 3),
    "cosh": (pyo.cosh, -2, 3),
    "tan": (pyo.tan, -1.2, 1.4),
    "asin": (pyo.asin, -1, 1),
    "acos": (pyo.acos, -1, 0.9),
    "atan": (pyo.atan, -30, 20),
    "asinh": (pyo.asinh, -1e4, 30),
    "acosh": (pyo.acosh, 1, 9),
    "atanh": (pyo.atanh, -0.9, 0.99),
    "log10": (pyo.log10, 0.1, 9),
    "x to the x": (lambda x: x**x, 0.1, 2),
    "2 to the x": (lambda x: 2**x, -3, 3),
    "max": (lambda x: MaxExpression((x, -2 * x, 1)), -3, 3),
    "min": (lambda x: MinExpression((x, x**2)), -3, 3),
}


def one_variable(function, lower, upper, sense=pyo.minimize, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(lower, upper), domain=domain), pyo.Var()
    m.curve = pyo.Constraint(expr=m.y == function(m.x))
    m.o = pyo.Objective(expr=m.y, sense=sense)
    return m


def values(expression, x, grid):
    return np.array([x.set_value(point) or pyo.value(expression) for point in grid])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", CURVES)
def test_a_curve_less_its_chord(name, sense):
    function, lower, upper = CURVES[name]
    m = one_variable(function, lower, upper, sense)
    slope = float(np.diff(values(function(m.x), m.x, [lower, upper]))[0]) / (upper - lower)
    m.o.expr = m.y - slope * m.x
    result = pyomo_nn.solve(m, time_limit=20)
    assert result.status == "optimal"
    assert m.y.value == pytest.approx(pyo.value(function(m.x)), abs=1e-4)
    grid = np.linspace(lower, upper, 1001).tolist()
    best = (int(sense) * values(function(m.x) - slope * m.x, m.x, grid)).min()
    assert int(sense) * result.objective <= best + 1e-4


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("rounded", [pyo.floor, pyo.ceil])
def test_rounding_a_fraction(rounded, sense):
    def function(n):
        return 7 * rounded((2 * n + 1) / 7) - 2.01 * n + rounded(0.25 * n) / 10

    m = one_variable(function, -9, 20, sense, pyo.Integers)
    best = (int(sense) * values(function(m.x), m.x, range(-9, 21))).min()
    assert int(sense) * pyomo_nn.solve(m).objective == pytest.approx(best)
    assert int(sense) * pyomo_nn.relaxation_bound(m) <= best + 1e-6


def test_a_condition_that_is_fixed():
    m = one_variable(lambda x: x, -2, 3)
    m.on = pyo.Param(mutable=True, initialize=0)
    m.o.expr = pyo.Expr_if(m.on >= 1, pyo.log(m.x + 3), m.x**3)
    assert pyomo_nn.solve(m).objective == pytest.approx(-8)
    m.on = 1
    assert pyomo_nn.solve(m).objective == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (pyo.floor, "floor of something other than integer"),
        (lambda x: pyo.Expr_if(x >= 1, x, 5), "Expr_if.*Disjunction"),
        (lambda x: x**x, "base that may be 0 or less"),
        (lambda x: (-2) ** x, "base that may be 0 or less"),
        (pyo.ExternalFunction(math.erf), "the function"),
    ],
)
def test_what_scip_cannot_express(function, reason, caplog):
    m = one_variable(function, 0, 3)
    with pytest.raises(ValueError, match=f"'curve' cannot be passed to SCIP.*{reason}"):
        pyomo_nn.solve(m)
    assert m.x.value is None
    m.y.setlb(-7)
    assert pyomo_nn.relaxation_bound(m) == -7 and "leaves out a row" in caplog.text


def test_units():
    m = pyo.ConcreteModel()
    m.x, m.area = pyo.Var(bounds=(0, 9), units=units.m), pyo.Var(units=units.cm**2)
    m.scale = pyo.Param(initialize=2, units=units.m, mutable=True)
    m.square = pyo.Constraint(expr=m.area == units.convert(m.x**2, units.cm**2))
    m.level = pyo.Constraint(expr=pyo.tanh(m.x / m.scale) * units.kg >= 0.5 * units.kg)
    m.o = pyo.Objective(expr=m.area + 1 * units.cm**2)
    expected = (200 * math.atanh(0.5)) ** 2 + 1
    assert pyomo_nn.solve(m).objective == pytest.approx(expected, rel=1e-4)
