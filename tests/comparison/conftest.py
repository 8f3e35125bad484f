import runpy

import pyomo.environ as pyo
import pytest

SCRIPT = """
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

def build_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 1))
    m.y = pyo.Var(bounds=(0, 0.5))
    f = m.x[1] + m.x[2] - 1.5
    m.choice = Disjunction(expr=[[m.y == 0, f <= 0], [m.y == f]])
    m.objective = pyo.Objective(expr=m.y - 0.5 * m.x[2], sense=pyo.maximize)
    return m
"""


@pytest.fixture
def script(tmp_path):
    """Maximises y - x[2] / 2 with y = max(0, x[1] + x[2] - 1.5) on the unit square."""
    path = tmp_path / "relu.py"
    path.write_text(SCRIPT)
    return path


@pytest.fixture
def relu(script):
    return runpy.run_path(str(script))["build_model"]()


@pytest.fixture
def student():
    """Registers a function of the model as a transformation that ends with gdp.bigm."""

    def register(change):
        @pyo.TransformationFactory.register("student.own")
        class Own(pyo.Transformation):
            def _apply_to(self, model):
                change(model)
                pyo.TransformationFactory("gdp.bigm").apply_to(model)

        return "student.own"

    yield register
    pyo.TransformationFactory.unregister("student.own")
