import json

import pyomo.environ as pyo
import pytest

from pyomo_nn.cli import main


@pytest.fixture(autouse=True)
def no_given_width(monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)


@pytest.fixture
def rows(capsys):
    def run(*arguments):
        assert main(["compare", *map(str, arguments), "--format", "json"]) == 0
        return json.loads(capsys.readouterr().out)["rows"]

    return run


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
