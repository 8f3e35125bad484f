"""Splitting the box, against a textbook MIP and against samples."""

import runpy
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from pyomo_nn import Network, verify
from pyomo_nn.network.extend import append, prepend
from pyomo_nn.network.graph import add_layer
from pyomo_nn.network.layers import Affine, Maximum
from pyomo_nn.verification import frontier, splitting
from pyomo_nn.verification.clock import Clock
from pyomo_nn.verification.margins import Batch, Margins

HELPERS = runpy.run_path(str(Path(__file__).parents[1] / "network" / "conftest.py"))
make_network, exact_range = HELPERS["make_network"], HELPERS["exact_range"]
KINDS = ["relu", "prelu", "clip", "max", "dag"]
FOUND, PROVED = "found by splitting the box", "proved by splitting the box"

pytestmark = pytest.mark.usefixtures("no_search")


def affine(weight, bias):
    return Affine(sparse.csr_array(weight), np.array(bias, dtype=float))


def largest_minimum(net):
    """max min(y₀, y₁) on the square, as −min max(−y₀, −y₁)."""
    negated = append(net, affine(-np.eye(2, 4), [0, 0]))
    graph = negated.graph.copy()
    add_layer(graph, "worst", Maximum(np.array([[0, 1]])), negated._output)
    return -exact_range(Network(graph), [-1, -1], [1, 1], "worst", 0)[0]


def random_units(rng):
    scale = 10 ** rng.uniform(-7, 8, 2)
    return rng.choice([-1, 0, 1], 2) * scale * 10 ** rng.uniform(0, 5, 2), scale


@pytest.fixture
def hard(write_property):
    """A network, and the property that it reaches this much above its peak."""
    rng = np.random.default_rng(0)
    hidden = rng.normal(size=(40, 2)), rng.normal(size=40) / 2, "abs"
    # Terms that cancel leave a flat network with loose bounds, under one peak at (0.3, 0.2).
    weight = np.vstack([hidden[0], hidden[0], np.eye(2)])
    bias = np.concatenate([hidden[1], hidden[1], [-0.3, -0.2]])
    last = np.tile(np.r_[np.ones(40), -np.ones(42)], (2, 1))
    net = Network.from_layers([(weight, bias, "abs"), (last, [0, 0], None)])
    return lambda above: (net, write_property(f"(assert (>= Y_0 {above}))"))


@pytest.mark.parametrize("kind", KINDS)
def test_no_cell_loses_a_point_where_a_clause_holds(kind):
    rng, clauses = np.random.default_rng(1), np.array([[0, 1], [2, 2], [1, 3]])
    mix = np.c_[rng.normal(size=(4, 2)), rng.normal(size=(4, 3))]
    net = append(make_network(kind, 1, width=6), affine(mix, np.zeros(4)))
    net._layer(net._output).bias[:] = -np.median(net(rng.uniform(-1, 1, (99, 3))), axis=0)
    margins = Margins(net, clauses, np.full(3, 2.0))
    for _ in range(40):
        lower = rng.uniform(-1, 1, (3, 1))
        upper, unknown = lower + rng.random((3, 1)), np.full((margins.net.size, 1), np.inf)
        cell = Batch(lower, upper, -unknown, unknown, np.ones((3, 1), dtype=bool))
        found = margins.examine(cell, Clock())
        x = lower.T + rng.uniform(-0.5, 1.5, (500, 3)).clip(0, 1) * (upper - lower).T
        true = net(x)[:, clauses].min(axis=2)
        if len(inside := x[true.max(axis=1) >= 0]):
            assert found.cells.clauses[true.max(axis=0) >= 0, 0].all()
            assert (inside >= found.cells.lower.T).all() and (inside <= found.cells.upper.T).all()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_verdicts_agree_with_a_mip_in_any_units(kind, seed, write_property):
    rng, plain = np.random.default_rng([seed, len(kind)]), make_network(kind, seed, inputs=2)
    best = largest_minimum(plain)
    (centre, radius), (shift, scale) = random_units(rng), random_units(rng)
    net = prepend(affine(np.diag(1 / radius), -centre / radius), plain)
    net = append(net, affine(scale[:, None] * np.eye(2, 4), shift))
    lower, upper = centre - radius, centre + radius
    box = "".join(f"(assert (<= {lower[i]} X_{i} {upper[i]}))" for i in range(2))
    for change, expected in ((1e-4, "unsat"), (-1e-4, "sat")):
        levels = shift + scale * (best + change)
        path = write_property(f"(assert (and (>= Y_0 {levels[0]}) (>= Y_1 {levels[1]})))", box)
        verdict = verify(net, path)
        assert verdict.status == expected, verdict
        assert verdict.reason in (FOUND, PROVED, "proved by bounds")
        if expected == "sat":
            x = verdict.counterexample
            assert (lower <= x).all() and (x <= upper).all() and (net(x) >= levels).all()


def test_a_peak_among_loose_bounds(hard):
    assert [verify(*hard(above)).reason for above in (1e-5, -1e-5)] == [PROVED, FOUND]


def test_only_free_inputs_count():
    weight = np.random.default_rng(0).normal(size=(2, 50))
    net = Network.from_layers([(weight, [0, 0], "relu"), (np.eye(2), [0, -0.1], None)])
    ball = {"x": np.linalg.lstsq(weight, [1, 0], rcond=None)[0], "label": 0}
    assert verify(net, **ball, radius=99 * (np.arange(50) < 2)).reason == FOUND
    assert verify(net, **ball, radius=99).reason == "found by the MIP"


def test_a_margin_of_zero_is_never_refuted(write_property):
    net = Network.from_layers([(np.eye(2), [-1 / 3, -0.1], "abs")])
    assert verify(net, write_property("(assert (<= (+ Y_0 Y_1) 0))")).status in ("sat", "unknown")


@pytest.mark.parametrize(
    ("module", "name", "value"), [(frontier, "MEMORY", 10_000), (splitting, "TIME_SHARE", 0)]
)
def test_the_mip_takes_over_what_is_left(write_property, monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    net = make_network("dag", 0, inputs=2)
    best = largest_minimum(net)
    for level, reason in ((best + 1e-3, "proved by the MIP"), (best - 1e-3, "found by")):
        path = write_property(f"(assert (and (>= Y_0 {level}) (>= Y_1 {level})))")
        assert verify(net, path, time_limit=600).reason.startswith(reason)


def test_splitting_stops_where_it_does_not_pay():
    rng = np.random.default_rng(0)
    weight = np.tile(rng.normal(size=(4, 18)), (2, 1))
    last = np.array([np.zeros(8), np.repeat([1, -1], 4)])
    net = Network.from_layers([(weight, None, "relu"), (last, [0.01, 0], None)])
    assert verify(net, x=np.zeros(18), label=0, radius=1).reason == "proved by the MIP"


def test_the_time_limit_holds_between_cells(hard, monkeypatch):
    batches, now, halves = [], time.monotonic, frontier.Frontier.halves
    monkeypatch.setattr(time, "monotonic", lambda: now() + 1000 * len(batches))
    monkeypatch.setattr(frontier.Frontier, "halves", lambda *a: batches.append(a) or halves(*a))
    assert verify(*hard(1e-5), time_limit=500).status == "timeout" and len(batches) == 1


def test_a_crowded_frontier_loses_no_cell(hard, monkeypatch):
    monkeypatch.setattr(splitting, "MAX_BATCH", 8)
    monkeypatch.setattr(frontier.Frontier, "is_crowded", True)
    assert [verify(*hard(above)).status for above in (1e-2, -1e-2)] == ["unsat", "sat"]
