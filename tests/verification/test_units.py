"""A question has the same verdict in any units."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import milp

from pyomo_nn import Network, verify
from pyomo_nn.network.bounds import Domain, compute_bounds
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier
from pyomo_nn.verification.search import GradientSearch
from pyomo_nn.verification.units import restate

WIDTH = 5


def largest_minimum(layers):
    """max min(y₀, y₁) on the square, by the textbook's big-M. Columns: x, h₁, h₂, z₁, z₂, t."""
    x, h1, h2, z1, z2, t = np.split(np.eye(3 + 4 * WIDTH), 2 + WIDTH * np.arange(5))
    rows, big = [], 50
    for (w, b), before, h, z in zip(layers[:2], (x, h1), (h1, h2), (z1, z2), strict=True):
        gap = h - w @ before
        rows += [(gap, b, np.inf), (gap + big * z, -np.inf, b + big), (h - big * z, -np.inf, 0)]
    rows.append((t - layers[2][0] @ h2, -np.inf, layers[2][1]))
    binary = (z1 + z2).sum(axis=0)
    bounds = -x.sum(axis=0) - big * t[0], np.where(binary + x.sum(axis=0), 1, big)
    return -milp(-t[0], constraints=rows, integrality=binary, bounds=bounds).fun


def random_units(rng, size, least, most):
    """Half of the shifts are zero, and the others up to a million ranges."""
    scale = 10 ** rng.uniform(least, most, size)
    return rng.choice([-1, 0, 0, 1], size) * scale * 10 ** rng.uniform(0, 6, size), scale


def check_in_random_units(seed, write_property, solver):
    rng = np.random.default_rng(seed)
    shapes = [(WIDTH, 2), (WIDTH, WIDTH), (2, WIDTH)]
    layers = [(rng.normal(size=shape), rng.normal(size=shape[0]) / 2) for shape in shapes]
    best = largest_minimum(layers)

    inputs, outputs = random_units(rng, 2, -6, 9), random_units(rng, 2, -7, 8)
    hidden = [(np.zeros(WIDTH), 10 ** rng.uniform(-6, 6, WIDTH)) for _ in range(2)]
    units, restated = [inputs, *hidden, outputs], []
    for k, (w, b) in enumerate(layers):
        (shift_in, scale_in), (shift, scale) = units[k : k + 2]
        weight = scale[:, None] * w / scale_in
        restated.append((weight, shift + scale * b - weight @ shift_in, "relu" if k < 2 else None))
    net, lower, upper = Network.from_layers(restated), inputs[0] - inputs[1], sum(inputs)
    box = "".join(f"(assert (<= {lower[i]} X_{i} {upper[i]}))" for i in range(2))

    for change, expected in ((1e-3, "unsat"), (-1e-3, "sat")):
        levels = outputs[0] + outputs[1] * (best + change)
        path = write_property(f"(assert (and (>= Y_0 {levels[0]}) (>= Y_1 {levels[1]})))", box)
        verdict = verify(net, path, solver=solver)
        assert verdict.status == expected, verdict
        if expected == "sat":
            x = verdict.counterexample
            assert (lower <= x).all() and (x <= upper).all() and (net(x) >= levels).all()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.usefixtures("no_splitting")
def test_verdicts_in_random_units(seed, write_property, monkeypatch):
    if seed % 4:
        monkeypatch.setattr(GradientSearch, "explore", lambda *_: None)
    check_in_random_units(seed, write_property, ("scip", "highs")[seed % 2])


@pytest.mark.parametrize("seed", range(10))
def test_every_kind_of_layer_keeps_its_slacks(seed):
    rng = np.random.default_rng(seed)
    centre, radius = random_units(rng, 3, -6, 9)
    graph, (shift, scale) = new_graph(3), random_units(rng, 1, -6, 6)

    def affine(name, weight, bias, *sources):
        return add_layer(graph, name, Affine(sparse.csr_array(weight), bias), *sources)

    weight = scale * rng.normal(size=(4, 3)) / radius
    first = affine("first", weight, shift - weight @ centre, INPUT)
    leaky = add_layer(graph, "leaky", Rectifier(np.array([0, 0.1, -1, 2])), first)
    ends = np.outer([-1, 1], np.full(4, scale[0])) + shift
    clip = add_layer(graph, "clip", Clip(*ends), first)
    pool = add_layer(graph, "pool", Maximum(np.array([[0, 1], [1, 2]])), rng.choice([leaky, clip]))
    weight = rng.normal(size=(2, 13)) / np.r_[np.full(10, scale[0]), radius]
    affine("slacks", weight, np.zeros(2), leaky, clip, pool, INPUT)
    net = Network(graph)
    net._layer("slacks").bias[:] = -net(centre)

    unit = restate(net, compute_bounds(net, Domain(centre - radius, centre + radius), "linear"))
    points = rng.uniform(*unit.bounds[INPUT], (50, 3))
    for name, values in unit.net._values(points).items():
        lower, upper = unit.bounds[name]
        assert (lower <= values).all() and (values <= upper).all()
    assert abs(points).max() < 100 and abs(unit.net(points)).max() < 3
    true, restated = net(unit.original(points)), unit.net(points)
    factor = np.ptp(true, axis=0) / np.ptp(restated, axis=0)
    assert restated == pytest.approx(true / factor, abs=1e-5)


@pytest.mark.parametrize("solver", ["scip", "highs"])
@pytest.mark.usefixtures("no_splitting")
def test_a_narrow_spike_is_not_scaled_away(write_property, monkeypatch, solver):
    monkeypatch.setattr(GradientSearch, "explore", lambda *_: None)
    net = Network.from_layers([([[1e7, 0], [0, 1]], [1 - 1e7, 0], "relu"), (np.eye(2), None, None)])
    assert verify(net, write_property("(assert (>= Y_0 0.5))"), solver=solver).status == "sat"
