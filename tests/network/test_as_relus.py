"""The numeric form, against the graph's own forward pass."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from pyomo_nn import Network, NetworkBlock
from pyomo_nn.network.as_relus import as_relus, conversion_error, count_relus
from pyomo_nn.network.bounds import Domain, compute_bounds

KINDS = ["relu", "prelu", "clip", "max", "dag"]
SMOOTH = ["tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "gelu_tanh", "exp", "softmax"]


def assert_every_node_agrees(net, rng):
    centre = rng.normal(size=3)
    for radius in (0.02, 0.3, 2.0 * np.array([1, 0, 1]), 0.0):
        box = Domain(centre - radius, centre + radius)
        x = rng.uniform(*box.box, (100, 3))
        expected = np.hstack([net._values(x)[name] for name in net._order])
        for bounds in (None, compute_bounds(net, box, "linear")):
            relus = as_relus(net, bounds, net._order)
            np.testing.assert_allclose(relus(x), expected, rtol=1e-10, atol=1e-10)
            assert relus.size <= count_relus(net, bounds)
    assert relus.size == 0


@pytest.mark.parametrize("kind", KINDS)
def test_relus_compute_the_same(random_network, kind):
    for seed in range(5):
        net, x = random_network(kind, seed), np.random.default_rng(seed).uniform(-3, 3, (200, 3))
        relus, error = as_relus(net), conversion_error(net, np.full(3, 3.0))
        assert (abs(relus(x) - net(x)) <= error).all() and error.max() < 1e-7
        assert relus.size <= count_relus(net)


def test_the_conversion_error_covers_terms_that_cancel():
    net = Network.from_layers([([[1.0]], [1e12], None), ([[1.0]], [-1e12], "relu")])
    x = np.linspace(0, 1, 50)[:, None]
    assert 0 < abs(as_relus(net)(x) - net(x)).max() <= conversion_error(net, np.ones(1))


@pytest.mark.parametrize("kind", KINDS)
def test_every_node_with_and_without_bounds(random_network, kind):
    for seed in range(3):
        assert_every_node_agrees(random_network(kind, seed), np.random.default_rng(seed))


@pytest.mark.parametrize("curve", SMOOTH)
def test_smooth_neurons_among_relus(curve):
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(3, 3)), rng.normal(size=3), f) for f in ("relu6", curve, "abs")]
    assert_every_node_agrees(Network.from_layers(layers), rng)


@pytest.mark.parametrize("kind", KINDS)
def test_a_neuron_for_each_further_disjunct_of_a_block(random_network, kind):
    net, m = random_network(kind, 1), pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.nn = NetworkBlock(net, m.x, bounds="linear")
    relus = as_relus(net, compute_bounds(net, Domain(np.zeros(3), np.ones(3)), "linear"))
    disjunctions = m.component_data_objects(Disjunction)
    needed = relus.with_outputs(relus.outputs)
    assert needed.size == sum(len(each.disjuncts) - 1 for each in disjunctions) < count_relus(net)


def test_an_output_keeps_only_the_neurons_that_it_needs():
    net = Network.from_layers([(np.eye(2), [0, 1], "relu"), (np.eye(2), [-1, -1], "tanh")])
    relus, x = as_relus(net), np.random.default_rng(0).normal(size=(9, 2))
    second = relus.with_outputs(relus.outputs[1:])
    assert second.size == 2 and np.allclose(second(x), net(x)[:, 1:])
