import pyomo.environ as pyo
import pytest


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
