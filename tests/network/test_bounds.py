from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import sparse

from pyomo_nn import Network
from pyomo_nn.network import maps
from pyomo_nn.network.bounds import METHODS, Domain, compute_bounds, linear
from pyomo_nn.network.bounds.lp import Budget
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.pieces import unstable
from pyomo_nn.programs.lp import LinearProgram

CUBE = Domain(-np.ones(3), np.ones(3))


def assert_contains(bounds, values):
    for name, (lower, upper) in bounds.items():
        assert (lower <= values[name]).all() and (values[name] <= upper).all(), name


def total_width(bounds):
    return sum((upper - lower).sum() for lower, upper in bounds.values())


def count_unstable(net, bounds):
    steps = [step for step in net._steps() if not isinstance(step[1], Affine)]
    return sum(unstable(layer, bounds[sources[0]]).sum() for _, layer, sources in steps)


@pytest.mark.parametrize("method", METHODS)
def test_samples_and_corners_lie_within_the_bounds(random_network, kind, method):
    for seed, radius in enumerate([2, 1, 0.3, 0.05, 1e-6]):
        rng, net = np.random.default_rng(seed), random_network(kind, seed, width=6)
        centre = rng.normal(size=3)
        offsets = np.vstack([rng.uniform(-1, 1, (2000, 3)), list(product([-1, 1], repeat=3))])
        bounds = compute_bounds(net, Domain(centre - radius, centre + radius), method)
        assert_contains(bounds, net._values(centre + radius * offsets))


def test_bounds_contain_the_exact_range(random_network, true_range, kind):
    net = random_network(kind, seed=1, width=3)
    lower, upper = compute_bounds(net, CUBE, "lp")[net._output]
    least, greatest = true_range(net, *CUBE.box, net._output, 0)
    assert lower[0] <= least <= greatest <= upper[0]


def test_each_method_is_tighter_than_the_one_before(random_network, kind):
    net = random_network(kind, seed=2, width=8)
    ladder = [compute_bounds(net, CUBE, method) for method in ("interval", "linear", "lp")]
    assert total_width(ladder[0]) > total_width(ladder[1]) > total_width(ladder[2])
    for tighter, (name, (lower, upper)) in product(ladder[1:], ladder[0].items()):
        assert (tighter[name].lower >= lower - 1e-12).all()
        assert (tighter[name].upper <= upper + 1e-12).all()


def test_lp_bounds_are_those_of_the_triangle():
    # relu(x) - relu(x) is zero, but two triangles over [-1, 1] allow ±1/2 at x = 0.
    net = Network.from_layers([([[1], [1]], [0, 0], "relu"), ([[1, -1]], [0], None)])
    bounds = compute_bounds(net, Domain(-np.ones(1), np.ones(1)), "lp")
    np.testing.assert_allclose(bounds["affine2"], [[-0.5], [0.5]])


@pytest.mark.parametrize("method", METHODS)
def test_bounds_hold_in_exact_arithmetic(method):
    rng = np.random.default_rng(0)
    first, second = rng.random((5, 30)) * 10.0 ** rng.integers(-8, 8, 30), rng.random((4, 5))
    net = Network.from_layers([(first, np.zeros(5), "relu"), (second, np.zeros(4), None)])
    domain = Domain(-rng.random(30), rng.random(30))
    upper = compute_bounds(net, domain, method)["affine2"].upper
    exact = np.vectorize(Fraction, otypes=[object])
    assert (exact(second) @ (exact(first) @ exact(domain.upper)) <= exact(upper)).all()


@pytest.mark.parametrize("method", METHODS)
def test_fixed_inputs_leave_nothing_unstable(random_network, kind, method):
    net, x = random_network(kind), np.array([0.1, -0.7, 0.3])
    bounds = compute_bounds(net, Domain(x, x), method)
    assert count_unstable(net, bounds) == 0
    np.testing.assert_allclose(bounds[net._output], [net(x), net(x)], atol=1e-12)


def test_a_kink_at_the_end_of_the_range_costs_no_binary():
    net = Network.from_layers([([[1], [-1], [0.1]], [-1, 1, -0.1], "relu")])
    assert count_unstable(net, compute_bounds(net, Domain(np.ones(1), np.full(1, 2.0)))) == 0


@pytest.mark.parametrize("method", METHODS)
def test_one_hot_groups_tighten_the_bounds(random_network, kind, method):
    net, groups = random_network(kind, inputs=7), [np.arange(3), np.arange(3, 6)]
    lower, upper = np.zeros(7), np.array([1, 1, 1, 1, 0, 1, 1.0])
    corners = product(np.eye(3), np.eye(3)[[0, 2]], [[0], [1]])
    values = net._values(np.array([np.concatenate(corner) for corner in corners]))
    bounds = compute_bounds(net, Domain(lower, upper, groups), method)
    assert_contains(bounds, values)
    first = values["affine1"]
    np.testing.assert_allclose(bounds["affine1"], [first.min(axis=0), first.max(axis=0)])
    assert total_width(bounds) < total_width(compute_bounds(net, Domain(lower, upper), method))


def test_sparse_chunked_passes_agree_with_dense_ones(monkeypatch):
    rng = np.random.default_rng(0)
    bands = [sparse.diags_array(list(rng.normal(size=(2, 200))), offsets=[0, 1]) for _ in range(4)]
    net = Network.from_layers([(band, rng.normal(size=200), "relu") for band in bands])
    domain = Domain(-np.ones(200), np.ones(200))
    monkeypatch.setattr(linear, "CHUNK_ENTRIES", 100)
    chunked = compute_bounds(net, domain, "linear")
    monkeypatch.undo()
    monkeypatch.setattr(maps, "DENSE", 0)
    for name, bounds in compute_bounds(net, domain, "linear").items():
        np.testing.assert_allclose(chunked[name], bounds, atol=1e-9)


def test_a_network_deeper_than_one_pass():
    rng = np.random.default_rng(0)
    layers = [(rng.normal(size=(3, 3)) / 2, rng.normal(size=3), "abs") for _ in range(25)]
    net = Network.from_layers(layers)
    assert len(net.graph) > linear.MAX_DEPTH
    assert_contains(compute_bounds(net, CUBE, "linear"), net._values(rng.uniform(-1, 1, (500, 3))))


def test_no_lp_is_solved_where_linear_bounds_are_exact(monkeypatch):
    monkeypatch.delattr(LinearProgram, "maximize")
    net = Network.from_layers([(np.eye(3), np.full(3, 2), "relu"), ([[1, -1, 0]], [0], "relu")])
    assert count_unstable(net, compute_bounds(net, CUBE, "lp")) == 1


def test_a_budget_is_spent_the_same_way_each_time(random_network):
    net = random_network("relu", width=12)
    budgets = [Budget(work, np.inf, 0) for work in (0, 5e5, 5e5, np.inf)]
    none, some, again, full = (total_width(compute_bounds(net, CUBE, budget=b)) for b in budgets)
    assert none > some == again > full


def test_past_the_deadline_bounds_are_intervals(random_network):
    net = random_network("dag")
    late = compute_bounds(net, CUBE, "lp", deadline=0)
    assert total_width(late) == total_width(compute_bounds(net, CUBE, "interval"))


def test_overflow_is_an_error():
    net = Network.from_layers(
        [(1e200 * np.eye(b, a), np.zeros(b), None) for a, b in pairwise([3] * 3)]
    )
    with pytest.raises(ValueError, match="affine2 overflow"):
        compute_bounds(net, CUBE)
