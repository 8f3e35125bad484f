import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction


@pytest.fixture
def valley():
    """y = max(1 - x, 0, x - 2) on [0, 3]."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.y = pyo.Var(bounds=(0, 1))
    pieces = [1 - m.x, 0, m.x - 2]
    m.choice = Disjunction(
        expr=[[m.y == f, *(m.y >= g for g in pieces if g is not f)] for f in pieces]
    )
    return m


@pytest.fixture
def student():
    """Registers a function of the model, and its disjunction's indicators, as a transformation."""

    def register(write):
        @pyo.TransformationFactory.register("student.own")
        class Own(pyo.Transformation):
            def _apply_to(self, model):
                z = [disjunct.binary_indicator_var for disjunct in model.choice.disjuncts]
                model.rows = pyo.ConstraintList()
                for row in write(model, z):
                    model.rows.add(row)
                model.choice.deactivate()
                for disjunct in model.choice.disjuncts:
                    disjunct.deactivate()
                    disjunct.indicator_var.unfix()

        return "student.own"

    yield register
    pyo.TransformationFactory.unregister("student.own")
