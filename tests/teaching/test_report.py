"""The report calls things what a textbook calls them."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_nn import report
from tests.teaching import course


def transformed(model, name="gdp.sharp"):
    return pyo.TransformationFactory(name).create_using(model)


@pytest.mark.parametrize(
    ("rows", "kind"),
    [
        (lambda q, c: [[c == 50 + 5 * q, q <= 40], [q == 0, c == 0]], "on/off unit"),
        (lambda q, c: [[q + c <= 0], [c == 5 * q]], "on/off unit"),
        (lambda q, c: [[q == 0], [q >= 10]], "on/off unit"),
        (lambda q, c: [[q == 0, c == 0], [c == 9 + q], [c == 4 * q]], "on/off unit with 2 modes"),
        (lambda q, c: [[c == 9 * pyo.log(1 + q)], [q == 0, c == 0]], "nonlinear on/off unit"),
        (lambda q, c: [[c >= 9 + q**2, q == 0], [q >= 5]], "nonlinear disjunction"),
        (lambda q, c: [[q - c <= 0], [q >= 50]], "linear disjunction"),
        (lambda q, c: [[c == 0, q <= 20], [c == q - 20, q >= 30]], "linear disjunction"),
        (lambda q, c: [[c == 0, q <= 20], [c == q - 20]], "ReLU over a box"),
    ],
)
def test_kinds(rows, kind):
    m = pyo.ConcreteModel()
    m.q, m.cost = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 600))
    m.choice = Disjunction(expr=rows(m.q, m.cost))
    assert [entry.recognised for entry in report(transformed(m))] == [kind]


def test_propositions_go_by_their_own_names():
    m = course.with_logic()
    m.few = pyo.LogicalConstraint(expr=pyo.exactly(1, m.cooled, m.stirred))
    m.unused = pyo.LogicalConstraint(expr=~m.cooled)
    m.unused.deactivate()
    for model, formulation in (m, None), (transformed(m).clone(), "linear rows"):
        logic = [(entry.disjunction, entry.formulation) for entry in report(model)[1:]]
        assert logic == [("few", formulation), ("Y[1].needs", formulation)]
    text = str(report(transformed(m, "gdp.bigm")))
    assert "few" in text and "auxiliary" not in text
