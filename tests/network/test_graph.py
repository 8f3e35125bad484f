import numpy as np
import pytest
from scipy import sparse

from pyomo_nn import Network
from pyomo_nn.network.extend import append, prepend
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Maximum, Rectifier


@pytest.mark.parametrize(
    ("activation", "expected"),
    [
        (None, [-2, 0.5, 7]),
        ("relu", [0, 0.5, 7]),
        ("leaky_relu", [-0.02, 0.5, 7]),
        ("abs", [2, 0.5, 7]),
        ("relu6", [0, 0.5, 6]),
        ("hard_tanh", [-1, 0.5, 1]),
    ],
)
def test_activations(activation, expected):
    net = Network.from_layers([(sparse.eye_array(3), np.ones(3), activation)])
    np.testing.assert_allclose(net([-3, -0.5, 6]), expected)


def test_a_layer_without_biases():
    np.testing.assert_allclose(Network.from_layers([([[2], [-1]], None, "relu")])([3]), [6, 0])


def test_a_layer_reads_its_sources_end_to_end():
    graph = new_graph(2)
    top = add_layer(graph, "top", Maximum(np.array([[0, 1]])), INPUT)
    add_layer(graph, "sum", Affine(sparse.csr_array([[100.0, 10, 1]]), np.zeros(1)), top, INPUT)
    net = Network(graph)
    assert (net.input_size, net.output_size) == (2, 1)
    np.testing.assert_allclose(net([[1, 2], [4, 3]]), [[212], [443]])


def test_backward_is_the_gradient_of_forward(random_network):
    net, rng = random_network("dag"), np.random.default_rng(0)
    for _, layer, sources in net._steps():
        x = rng.normal(size=(5, sum(net._layer(source).size for source in sources)))
        weights, step = rng.normal(size=(5, layer.size)), 1e-7 * rng.normal(size=x.shape)
        change = (weights * (layer.forward(x + step) - layer.forward(x))).sum(axis=1)
        np.testing.assert_allclose(
            (layer.backward(x, weights) * step).sum(axis=1), change, atol=1e-12
        )


def test_affine_layers_at_either_end(random_network):
    net, x = random_network("dag"), np.array([0.4])
    before = Affine(sparse.csr_array([[1.0], [2], [0]]), np.ones(3))
    after = Affine(sparse.csr_array([[1.0, -1, 10]]), np.zeros(1))
    y = net([1.4, 1.8, 1])
    np.testing.assert_allclose(append(prepend(before, net), after)(x), [y[0] - y[1] + 4])


@pytest.mark.parametrize(
    ("layers", "message"),
    [
        ([], "at least one layer"),
        ([([[1]], [0])], "layer 1 must have three parts"),
        ([([1, 2], [0], None)], "must be a matrix"),
        ([([[np.nan]], [0], None)], "affine1 has NaN"),
        ([([[1]], [0, 0], None)], "1 outputs but 2 biases"),
        ([([[1]], [0], "sine")], "unknown activation 'sine'"),
        ([([[1]], [0], None), ([[1, 1]], [0], None)], "takes 2 inputs, but its sources give 1"),
    ],
)
def test_bad_layers(layers, message):
    with pytest.raises(ValueError, match=message):
        Network.from_layers(layers)


def test_bad_graphs_and_inputs():
    graph = new_graph(1)
    add_layer(graph, "one", Rectifier(np.zeros(1)), INPUT)
    with pytest.raises(ValueError, match="takes 1 inputs, not 2"):
        Network(graph)([1, 2])
    add_layer(graph, "other", Rectifier(np.zeros(1)), INPUT)
    with pytest.raises(ValueError, match="one output node"):
        Network(graph)
