from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import sparse

from pyomo_nn import Network
from pyomo_nn.network.bounds import Domain, compute_bounds, lp_budget, partition
from pyomo_nn.network.extend import append, prepend
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Clip, Rectifier
from pyomo_nn.network.pieces import unstable
from pyomo_nn.programs.lp import LinearProgram

SQUARE = Domain(-np.ones(2), np.ones(2))


def samples(domain, count=2000):
    inside = np.random.default_rng(0).uniform(*domain.box, (count, len(domain.lower)))
    return np.vstack([inside, list(product(*zip(*domain.box, strict=True)))])


def assert_holds(net, domain):
    values = net._values(samples(domain))
    for name, (lower, upper) in compute_bounds(net, domain).items():
        assert (lower <= values[name]).all() and (values[name] <= upper).all(), name


@pytest.mark.parametrize("kind", ["relu", "prelu", "clip"])
@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_bounds_are_near_the_exact_range(random_network, true_range, monkeypatch, kind, inputs):
    monkeypatch.delattr(LinearProgram, "maximize")
    net, cube = random_network(kind, 3, inputs, width=3), Domain(-np.ones(inputs), np.ones(inputs))
    lower, upper = compute_bounds(net, cube)[net._output]
    least, greatest = true_range(net, *cube.box, net._output, 0)
    slack = partition.TOLERANCE * (greatest - least) + 1e-6
    assert least - slack <= lower[0] <= least <= greatest <= upper[0] <= greatest + slack


@pytest.mark.parametrize("kind", ["relu", "prelu", "clip"])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_bounds_hold_in_ugly_units_with_a_fixed_input(random_network, kind, unit):
    scale, origin = np.array([unit, 1 / unit, 3.0]), np.array([1e6 * unit, 0, 0.1])
    first = Affine(sparse.csr_array(np.diag(1 / scale)), -origin / scale)
    last = Affine(sparse.csr_array([[unit, -unit, 0, 0, 1.0]]), np.array([1e5]))
    for seed in range(3):
        net = append(prepend(first, random_network(kind, seed, width=6)), last)
        domain = Domain(origin - scale * [1, 1, 0], origin + scale * [1, 1, 0])
        assert partition.suits(net, domain)
        assert_holds(net, domain)


def test_bounds_hold_on_a_graph_with_activations_in_a_row():
    rng, graph = np.random.default_rng(0), new_graph(2)

    def affine(size, reads):
        return Affine(sparse.csr_array(rng.normal(size=(size, reads))), rng.normal(size=size))

    add_layer(graph, "abs", Rectifier(-np.ones(2)), INPUT)
    add_layer(graph, "first", affine(5, 4), "abs", INPUT)
    add_layer(graph, "leaky", Rectifier(np.full(5, 0.1)), "first")
    add_layer(graph, "clip", Clip(np.full(5, -0.05), np.ones(5)), "leaky")
    add_layer(graph, "last", affine(3, 15), "clip", "first", "clip")
    assert partition.suits(Network(graph), SQUARE)
    assert_holds(Network(graph), SQUARE)


def test_bounds_hold_in_exact_arithmetic():
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction, otypes=[object])
    weights = [
        rng.random((b, a)) * 10.0 ** rng.integers(-8, 8, a) for a, b in pairwise([2, 9, 9, 9])
    ]
    net = Network.from_layers([(weight, None, "relu") for weight in weights])
    domain = Domain(rng.random(2), 1 + rng.random(2))
    bounds, _ = partition.partition_bounds(net, domain.box)
    ends = exact(np.array(domain.box).T)
    for number, weight in enumerate(weights, start=1):
        ends, (lower, upper) = exact(weight) @ ends, bounds[f"affine{number}"]
        assert (exact(lower) <= ends[:, 0]).all() and (ends[:, 1] <= exact(upper)).all()


def test_lps_take_over_when_the_cells_run_out(random_network, monkeypatch):
    monkeypatch.setattr(partition, "MAX_PASSES", 1)
    monkeypatch.setattr(partition, "MIN_CELLS", 1)
    net = random_network("relu", inputs=2, width=6)
    assert not partition.partition_bounds(net, SQUARE.box)[1]
    assert_holds(net, SQUARE)
    both, by_lps = (compute_bounds(net, SQUARE, budget=b) for b in (None, lp_budget("auto")))
    assert (np.ptp(both["affine3"], axis=0) <= np.ptp(by_lps["affine3"], axis=0) + 1e-9).all()


def test_a_neuron_that_barely_misses_its_kink_is_stable():
    # |x − 0.3| + 1e-4 is positive, by far less than the tolerance.
    net = Network.from_layers([([[1], [-1]], [-0.3, 0.3], "relu"), ([[1, 1]], [1e-4], "relu")])
    bounds = compute_bounds(net, Domain(-np.ones(1), np.ones(1)))
    assert not unstable(net._layer("relu2"), bounds["affine2"]).any()


def test_overflow_is_an_error():
    net = Network.from_layers([(1e200 * np.eye(2), None, "relu")] * 2)
    with pytest.raises(ValueError, match="affine2 overflow"):
        compute_bounds(net, SQUARE)
