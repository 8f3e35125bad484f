"""Bounds that the model implies, and edits of what the rows were computed from."""

import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction, GDP_Error

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum, relu_model, transformed


def solved(m):
    return pyomo_nn.solve(m, "highs").objective


def relu(x, y):
    return Disjunction(expr=[[y == 0, x <= 0], [y == x, x >= 0]])


@pytest.mark.parametrize("name", NAMES)
def test_bounds_pass_through_a_chain_declared_backwards(name):
    m = pyo.ConcreteModel()
    m.x, m.v, m.y = pyo.Var(bounds=(-1, 2)), pyo.Var(range(3)), pyo.Var(range(3))
    for i in (2, 1, 0):
        m.add_component(f"relu{i}", relu(m.v[i], m.y[i]))
        before = m.y[i - 1] if i else m.x
        m.add_component(f"layer{i}", pyo.Constraint(expr=m.v[i] == 1 - 2 * before))
    m.objective = pyo.Objective(expr=m.y[2] + m.x, sense=pyo.maximize)
    done = transformed(m, name)
    assert optimum(done) == pytest.approx(2)
    assert done.y[2].bounds == (None, None)


def test_bounds_that_only_an_lp_finds():
    m = pyo.ConcreteModel()
    m.x, m.w, m.y = pyo.Var(), pyo.Var(), pyo.Var()
    m.sum = pyo.Constraint(expr=(-2, m.x + m.w, 2))
    m.difference = pyo.Constraint(expr=(-4, m.x - m.w, 4))
    m.choice = relu(m.x, m.y)
    m.objective = pyo.Objective(expr=-m.y)
    m = transformed(m, "gdp.sharp")
    assert optimum(m) == pytest.approx(-3)
    m.sum.deactivate()
    with pytest.raises(GDP_Error, match="implies none"):
        pyomo_nn.relaxation_bound(m)


def test_bounds_from_a_nonlinear_equality():
    m = pyo.ConcreteModel()
    m.t, m.x, m.y = pyo.Var(bounds=(-1, 2)), pyo.Var(), pyo.Var()
    m.curve = pyo.Constraint(expr=m.x == m.t**2 - 1)
    m.choice = relu(m.x, m.y)
    m.objective = pyo.Objective(expr=-m.y)
    m = transformed(m, "gdp.sharp")
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(-3)
    m.t.setub(3)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(-8)


def test_bounds_from_a_disjunction_that_is_later_dropped():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.range = Disjunction(expr=[[m.x == -1], [m.x == 2]])
    m.choice = relu(m.x, m.y)
    m = transformed(m, "gdp.sharp", targets=[m.choice])
    for component in (m.range, *m.range.disjuncts):
        component.deactivate()
    with pytest.raises(GDP_Error, match="implies none"):
        pyomo_nn.relaxation_bound(m)


def with_everything():
    m = pyo.ConcreteModel()
    m.weight, m.top, m.price = (pyo.Param(mutable=True, initialize=1) for _ in range(3))
    m.x = pyo.Var(range(2), bounds=(0, m.top))
    m.v, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(0, 9))
    m.bias, m.divisor = pyo.Expression(expr=-1.5), pyo.Expression(expr=1)
    m.define = pyo.Constraint(expr=m.v == m.weight * m.x[0] + m.x[1] / (1 * m.divisor**2) + m.bias)
    m.choice = relu(m.v, m.y)
    m.objective = pyo.Objective(expr=-m.price * m.y)
    return m


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.weight.set_value(2), "'weight' has changed from 1 to 2"),
        (lambda m: m.top.set_value(2), r"'x\[.\]' can now leave"),
        (lambda m: m.x[0].setlb(-1), r"'x\[0\]' can now leave"),
        (lambda m: m.x[0].fix(3, skip_validation=True), r"'x\[0\]' can now leave"),
        (lambda m: m.bias.set_value(-1), "'bias' has changed"),
        (lambda m: m.divisor.set_value(2), "'divisor' has changed"),
        (lambda m: m.define.deactivate(), "'define' no longer holds"),
        (lambda m: m.del_component(m.define), "no longer holds"),
        (lambda m: m.define.set_value(m.v == m.x[0]), "'define' has changed"),
    ],
)
def test_a_change_is_named_and_followed(change, message):
    m = transformed(with_everything(), "gdp.ideal_nonextended").clone()
    pyomo_nn.relaxation_bound(m)
    change(m)
    assert re.search(message, pyomo_nn.refresh(m)["choice"])
    change(fresh := with_everything())
    assert solved(m) == pytest.approx(optimum(transformed(fresh, "gdp.cayley")))


def test_one_warning_and_harmless_changes(caplog):
    m = transformed(with_everything(), "gdp.ideal_nonextended")
    (warning,) = caplog.messages
    assert "top, weight" in warning and "price" not in warning
    m.price.set_value(2)
    m.top.set_value(0.9)
    m.x[0].fix(0.8)
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(-0.4)


@pytest.mark.parametrize("fallback", ["auto", "gdp.bigm"])
def test_nonlinear_rows_follow_too(fallback):
    m = relu_model()
    m.objective.expr = m.y
    m.radius = pyo.Param(mutable=True, initialize=1)
    m.on.disc = pyo.Constraint(expr=m.x[0] ** 2 <= m.radius)
    for change in (lambda m: m.radius.set_value(0.1), lambda m: m.x.setub(2)):
        done = transformed(m, "gdp.sharp", fallback=fallback)
        change(done)
        change(fresh := m.clone())
        best = pyomo_nn.solve(transformed(fresh, "gdp.bigm")).objective
        assert pyomo_nn.solve(done).objective == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_a_fixed_variable_may_be_freed_even_if_it_was_called_permanent(name):
    model = relu_model()
    model.objective.expr = model.y
    model.x[0].fix(0.75)
    for permanent in (False, True):
        m = transformed(model, name, assume_fixed_vars_permanent=permanent)
        assert optimum(m) == pytest.approx(0.25)
        m.x[0].unfix()
        assert bool(pyomo_nn.refresh(m)) == permanent and solved(m) == pytest.approx(0.5)


def test_a_value_fixed_beyond_the_bounds_counts():
    model = relu_model()
    model.y.setub(None)
    model.objective.expr = model.y
    model.x[0].fix(3, skip_validation=True)
    assert optimum(transformed(model, "gdp.tight_bigm")) == pytest.approx(2.5)


def test_an_unrelated_param_may_get_its_value_later():
    model = relu_model()
    model.later = pyo.Param(mutable=True)
    model.y.setub(None)
    model.pin = pyo.Constraint(expr=model.x[1] == model.later)
    m = transformed(model, "gdp.sharp", cuts="none")
    m.later.set_value(1)
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(0)


@pytest.mark.parametrize("remove", ["deactivate", "delete"])
def test_cuts_go_once_the_rows_are_switched_off(remove):
    m = transformed(relu_model(), "gdp.ideal_nonextended", cuts="none")
    rows = pyo.TransformationFactory("gdp.sharp").get_transformed_constraints(m.on.output)
    if remove == "delete":
        rows[0].parent_block().del_component(rows[0].parent_component())
    else:
        rows[0].parent_component().deactivate()
    assert pyomo_nn.relaxation_bound(m) == pytest.approx(1)
