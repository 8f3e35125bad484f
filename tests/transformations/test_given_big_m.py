"""Where bounds give no M, the user's is taken, as by gdp.bigm."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction, GDP_Error

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum, transformed

every_name = pytest.mark.parametrize("name", NAMES)


def open_ended():
    """The largest x is 2 + M, for the M of `x == 2` from above."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(bounds=(0, 9))
    m.choice = Disjunction(expr=[[m.x == 2, m.y <= 1], [m.x >= 5, m.y <= 4]])
    m.objective = pyo.Objective(expr=-m.x - m.y)
    return m, m.choice.disjuncts[0]


def suffix(block, key, value):
    block.BigM = pyo.Suffix()
    block.BigM[key] = value
    return {}


WAYS = [
    lambda m, low: suffix(m, None, 100),
    lambda m, low: suffix(m, None, 7) | suffix(low, None, 100),
    lambda m, low: suffix(m, low.constraint, 100) | suffix(low, None, 7),
    lambda m, low: suffix(m, low.constraint[1], (None, 100)),
    lambda m, low: suffix(m, None, 7) | {"bigM": 100},
    lambda m, low: {"bigM": {None: 7, low: 100}},
    lambda m, low: {"bigM": pyo.ComponentMap([(low, 7), (low.constraint[1], (-3, 100))])},
]


@every_name
@pytest.mark.parametrize("give", WAYS)
def test_the_order_of_look_up_is_that_of_pyomo(name, give):
    m, low = open_ended()
    pyo.TransformationFactory(name).apply_to(m, **give(m, low))
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(-102 - 4)
    assert pyomo_nn.report(m)[0].uses_given_m
    m.objective.expr = m.x - m.y
    assert optimum(m) == pytest.approx(1)


@every_name
def test_bounds_come_before_a_given_m(name):
    m, _ = open_ended()
    m.x.setub(50)
    m.choice.disjuncts[0].curve = pyo.Constraint(expr=m.x**2 <= 9)
    done = transformed(m, name, bigM=10)
    assert pyomo_nn.solve(done).objective == pytest.approx(-54)
    assert not pyomo_nn.report(done)[0].uses_given_m


@every_name
def test_a_nested_row_keeps_its_m(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.top = Disjunction(expr=[[], [m.x >= 20]])
    m.top.disjuncts[0].inner = inner = Disjunction(expr=[[m.x <= 1], [m.x <= -3]])
    m.BigM = pyo.Suffix()
    m.BigM[m.top.disjuncts[1].constraint] = 50
    for disjunct in inner.disjuncts:
        m.BigM[disjunct.constraint[1]] = 100
    m.objective = pyo.Objective(expr=(m.x - 90) ** 2)
    assert pyomo_nn.solve(transformed(m, name)).objective == pytest.approx(0, abs=1e-5)


def test_a_missing_or_malformed_m_is_named():
    m, _ = open_ended()
    with pytest.raises(GDP_Error, match=r"'x'.*no upper bound.*BigM Suffix or as bigM="):
        transformed(m, "gdp.sharp")
    with pytest.raises(GDP_Error, match="must be a number, or a pair"):
        transformed(m, "gdp.sharp", bigM=(1, 2, 3))


def test_a_changed_m_is_followed():
    m, _ = open_ended()
    m.most = pyo.Param(mutable=True, initialize=100)
    pyo.TransformationFactory("gdp.sharp").apply_to(m, bigM=m.most)
    m.most.set_value(200)
    assert pyomo_nn.refresh(m) == {"choice": "'most' has changed from 100 to 200"}


def test_an_unbounded_row_that_may_be_undefined_gets_a_warning(caplog):
    m, _ = open_ended()
    m.choice.disjuncts[1].curve = pyo.Constraint(expr=m.y <= pyo.log(m.x - 3))
    transformed(m, "gdp.sharp", bigM=100)
    assert "curve' may be undefined" in caplog.text
