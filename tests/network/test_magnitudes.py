"""Inputs that carry Pyomo's units."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import units
from pyomo.util.check_units import assert_units_consistent

import pyomo_nn
from pyomo_nn import Network, NetworkBlock
from pyomo_nn.transformations.reading import networks

INPUTS = {
    "variables": lambda m, u: [m.p, m.t],
    "expressions": lambda m, u: [m.p - 2 * m.shift.value * u(units.Pa), 0.5 * m.t * u(units.m)],
    "parameter": lambda m, u: [m.p + m.shift, m.t],
    "named": lambda m, u: [m.sum, m.t],
    "table": lambda m, u: [[m.p, 1], [m.p, m.t]],
}


def model(kind, scale, with_units):
    def declared(unit):
        return unit if with_units else None

    rng = np.random.default_rng(0)
    first = rng.normal(size=(6, 2)) / [scale, 1], rng.normal(size=6), "relu"
    net = Network.from_layers([first, (rng.normal(size=(1, 6)), None, None)])
    m = pyo.ConcreteModel()
    m.p = pyo.Var(bounds=(-2 * scale, 2 * scale), units=declared(units.Pa))
    m.t = pyo.Var(bounds=(-2, 3), units=declared(units.K))
    m.shift = pyo.Param(initialize=scale / 4, mutable=True, units=declared(units.Pa))
    m.sum = pyo.Expression(expr=m.p + m.shift)
    m.nn = NetworkBlock(net, INPUTS[kind](m, lambda unit: unit if with_units else 1))
    m.peak = pyomo_nn.maximum(m.t, 1)
    m.objective = pyo.Objective(expr=sum(m.nn.outputs.values()) + m.peak.outputs[0])
    return m


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("scale", [1, 1e-6, 1e7])
def test_units_are_consistent_and_change_nothing(kind, scale, monkeypatch):
    found, embedded = [], networks._Reading.embedded
    monkeypatch.setattr(
        networks._Reading, "embedded", lambda *a: found.append(embedded(*a)) or found[-1]
    )
    results = []
    for with_units in (False, True):
        m = pickle.loads(pickle.dumps(model(kind, scale, with_units).clone()))
        assert_units_consistent(m)
        found.clear()
        pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
        assert pyomo_nn.solve(m, threads=1).status == "optimal"
        assert m.nn.residual() < 1e-5
        results.append((pyo.value(m.objective), [each and each.net.size for each in found]))
    (plain, plain_networks), (value, recognised) = results
    assert value == pytest.approx(plain, abs=1e-6)
    assert recognised == plain_networks and any(recognised)
    assert units.get_units(m.sum) == units.Pa  # the user's own expression is as it was


@pytest.mark.parametrize("method", ["gdp.bigm", "gdp.hull", "gdp.ideal_nonextended"])
def test_a_transformation_gives_the_same_optimum(method):
    values = []
    for with_units in (False, True):
        m = model("variables", 1, with_units)
        pyo.TransformationFactory(method).apply_to(m)
        pyo.SolverFactory("highs").solve(m)
        values.append(pyo.value(m.objective))
    assert values[1] == pytest.approx(values[0], abs=1e-5)


def test_inputs_that_no_row_needs_and_one_hot_inputs():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(1, 2), units=units.m), pyo.Var(bounds=(1, 2), units=units.s)
    m.share = pyo.Var(range(2), bounds=(0, 1), units=units.kg)
    net = Network.from_layers([([[0, 0, 1, -1]], None, "relu")])
    m.nn = NetworkBlock(net, [m.a, m.b, m.share], one_hot=[m.share])
    assert len(m.nn.idle_inputs) == len(m.nn.one_hot) == 1
    assert_units_consistent(m)
