import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.heuristics.first_solution import Heuristic
from pyomo_nn.solvers.heuristics.forward_pass import ForwardPass
from pyomo_nn.solvers.problems.compile import compile_model
from pyomo_nn.solvers.problems.load import load
from pyomo_nn.solvers.tree.shorten import shorten


def mixed_model(seed):
    """Every kind of neuron, a maximum on top, and that function in NumPy."""
    random = np.random.default_rng(seed)
    kinds = ["relu", "leaky_relu", "abs", "hard_tanh", None]
    net = pyomo_nn.Network.from_layers(
        [(random.normal(size=(3, 3)), random.normal(size=3) / 4, kind) for kind in kinds]
    )
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(-2, 2))
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x, bounds="interval")
    model.top = pyomo_nn.maximum(*model.nn.outputs.values())
    model.objective = pyo.Objective(expr=model.top.outputs[0], sense=pyo.maximize)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
    return model, lambda x: net(x).max()


@pytest.mark.parametrize("seed", range(5))
def test_the_rebuilt_forward_pass_is_the_networks(seed):
    model, function = mixed_model(seed)
    compiled = compile_model(model)
    program, forward = compiled.program, ForwardPass(compiled)
    position = {id(variable): j for j, variable in enumerate(compiled.variables)}
    columns = [position[id(x)] for x in model.x.values()]
    inputs = np.random.default_rng(seed).uniform(-2, 2, (3, 10))
    points = np.zeros((len(program.cost), 10))
    points[columns] = inputs
    points = forward.complete(points)
    for x, point, gradient in zip(inputs.T, points.T, forward.gradient(points).T, strict=True):
        assert program.value(point) == pytest.approx(function(x))
        assert program.violation(point) < 1e-9
        slopes = [(function(x + step) - function(x)) / 1e-7 for step in 1e-7 * np.eye(3)]
        assert gradient[columns] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize("name", ["gdp.ideal_nonextended", "gdp.cayley"])
def test_the_heuristic_respects_rows_that_the_network_knows_nothing_of(name, model_of):
    model = model_of((5, 8, 1), name=name)
    model.budget = pyo.Constraint(expr=model.x[0] + 2 * model.x[1] - model.x[2] == 0.3)
    compiled = compile_model(model)
    heuristic = Heuristic(compiled.program, ForwardPass(compiled), Settings())
    heuristic.search(thorough=False)
    load(compiled, heuristic.best)
    assert pyo.value(model.budget.body) == pytest.approx(0.3)
    assert model.nn.residual() < 1e-7


def test_shortening_halves_the_matrix_and_keeps_the_relaxation(model_of):
    program = compile_model(model_of((60, 8, 1))).program
    shortened, sums = shorten(program, program.integer)
    assert sums.shape[0] == 8
    assert shortened.matrix.nnz < 0.6 * program.matrix.nnz
    before, after = program.relaxation(), shortened.relaxation()
    for cost in np.random.default_rng(0).normal(size=(10, len(program.cost))):
        expected = before.maximize(cost).value
        assert after.maximize(np.append(cost, np.zeros(8))).value == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_the_extended_families_give_the_bound_of_cayley(seed, monkeypatch):
    monkeypatch.setattr("pyomo_nn.solvers.relaxation._ROUNDS_BEFORE_EXTENDING", 0)
    random = np.random.default_rng(seed)
    layers = [(random.normal(size=(4, 7)), random.normal(size=4), "relu6" if seed % 2 else "relu")]
    layers += [
        (random.normal(size=(3, 4)), None, "leaky_relu"),
        (random.normal(size=(3, 3)), None, None),
    ]
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(7), bounds=lambda _, i: (0, 1) if i < 3 else (-2, 2))
    net = pyomo_nn.Network.from_layers(layers)
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x, one_hot=[[0, 1, 2]] if seed > 1 else [])
    model.top = pyomo_nn.maximum(*model.nn.outputs.values())
    model.objective = pyo.Objective(expr=model.top.outputs[0], sense=pyo.maximize)
    extended, cayley, big_m = (
        pyomo_nn.relaxation_bound(pyo.TransformationFactory(name).create_using(model))
        for name in ("gdp.ideal_nonextended", "gdp.cayley", "gdp.tight_bigm")
    )
    assert extended == pytest.approx(cayley, abs=1e-5)
    assert extended < big_m - 1e-3


def test_a_big_m_does_not_excuse_a_broken_row():
    model = pyo.ConcreteModel()
    model.x, model.z = pyo.Var(bounds=(0, 1e9)), pyo.Var(domain=pyo.Binary)
    model.gate = pyo.Constraint(expr=model.x + 1e9 * model.z <= 1e9 + 2)
    program = compile_model(model).program
    assert program.violation(np.array([2.0, 1.0])) == 0
    assert program.violation(np.array([2.5, 1.0])) > 1e-6


def test_a_cut_that_drops_a_negligible_term_pays_for_it():
    weights, lower, upper = np.array([1, 1, 5e-10]), np.array([0, 0, 1000]), np.array([1, 1, 1001])
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=lambda _, i: (int(lower[i]), int(upper[i])))
    net = pyomo_nn.Network.from_layers([([weights], [-1.5], "relu")])
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
    compiled = compile_model(model)
    position = {id(variable): j for j, variable in enumerate(compiled.variables)}
    columns = [position[id(x)] for x in model.x.values()]
    weak = np.full(len(position), 0.5)  # both indicators among them
    weak[columns], weak[position[id(model.nn.relu1.y[0])]] = [1, 0, 1000], 0.25
    cuts = compiled.pool().separate(weak, 1e-6)
    assert len(cuts) == 1 and columns[2] not in cuts.matrix.indices

    corners = np.zeros((len(position), 8))
    corners[columns] = np.array(list(itertools.product(*zip(lower, upper, strict=True)))).T
    slack = cuts.upper - cuts.matrix @ ForwardPass(compiled).complete(corners)
    assert -1e-11 <= slack.min() <= 1e-9  # the dropped term is worth 5e-7
