"""Pyomo's own test models: each transformation must give gdp.hull's optimum."""

import inspect

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import InvalidConstraintError
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.tests import models

import pyomo_nn
from tests.transformations.helpers import NAMES, optimum, transformed


def builders():
    for _, build in inspect.getmembers(models, inspect.isfunction):
        parameters = inspect.signature(build).parameters.values()
        if build.__module__ == models.__name__ and all(
            p.default is not p.empty for p in parameters
        ):
            yield build


def objectives(model, count):
    """Names and weights for random objectives over the bounded variables and the indicators."""
    rng = np.random.default_rng(0)
    variables = model.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
    names = [v.name for v in variables if None not in v.bounds]
    return [dict(zip(names, rng.normal(size=len(names)), strict=True)) for _ in range(count)]


def optima(model, weights):
    """Under the model's own objective, if it has one, and under each of `weights`."""
    own = list(model.component_data_objects(pyo.Objective, active=True))
    found = [optimum(model)] if own else []
    for objective in own:
        objective.deactivate()
    model.trial = pyo.Objective(expr=0)
    for weight in weights:
        model.trial.expr = sum(float(w) * model.find_component(name) for name, w in weight.items())
        found.append(optimum(model))
    return found


def test_the_optimum_is_that_of_hull():
    compared = 0
    for build in builders():
        model = build()
        weights = objectives(model, 2)
        try:
            expected = optima(transformed(model, "gdp.hull"), weights)
        except (GDP_Error, InvalidConstraintError):  # hull refuses it, or it is not linear
            continue
        compared += 1
        for name in NAMES:
            m = transformed(model, name)
            assert optima(m, weights) == pytest.approx(expected, abs=1e-6), (build, name)
            assert pyomo_nn.relaxation_bound(m) <= expected[-1] + 1e-6, (build, name)
    assert compared >= 34
