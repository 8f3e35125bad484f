"""Cells and network cuts against a forward pass, and against the exact maximum from a MIP."""

import itertools

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_nn.enclosures.cells import Cells
from pyomo_nn.enclosures.network_hull import NetworkHull
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork


class Drawn:
    """A network with skip connections and a maximum, on [0, 1]ᵈ in tidy units and in ugly ones."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.d = d = 1 + seed % 3
        self.width = 10.0 ** (rng.uniform(-6, 9, d + 2) * (seed % 2))
        self.origin = self.width * rng.uniform(-1e3, 1e3, d + 2) * (seed % 2)
        self.weights = [rng.normal(size=(4, 1 + d + 4 * k)) for k in range(3)]
        self.tidy = self._built(np.zeros(d + 2), np.ones(d + 2))
        self.net = self._built(self.origin, self.width)
        self.integer = np.arange(d) == (0 if seed % 6 == 2 else -1)
        self.box = self.origin[:d], (self.origin + self.width)[:d]

    def _built(self, origin, width):
        builder, d = Builder(self.d, 10), self.d
        u = (builder.inputs - np.outer(origin[:d], builder.one)) / width[:d, None]
        values = np.vstack([builder.one, u])
        for weights in self.weights[:2]:
            values = np.vstack([values, builder.relu(weights @ values)])
        first, *rest = self.weights[2] @ values
        y = np.array([first, builder.maximum(np.array(rest))])
        return builder.network(y * width[d:, None] + np.outer(origin[d:], builder.one))

    def forward(self, u):
        values = np.column_stack([np.ones(len(u)), u])
        for weights in self.weights[:2]:
            values = np.hstack([values, np.maximum(values @ weights.T, 0)])
        y = values @ self.weights[2].T
        return np.column_stack([u, y[:, 0], y[:, 1:].max(axis=1)])

    def exact_maximum(self, direction, rows, sides):
        """By textbook big-M, over (1, u, h, z), in tidy units."""
        net, d, n, big = self.tidy, self.d, self.tidy.size, 500
        graph = np.hstack([np.vstack([np.eye(d, 1 + d + n, 1), net.outputs]), np.zeros((d + 2, n))])
        t = np.hstack([net.arguments, np.zeros((n, n))])
        h, z = np.eye(n, 1 + d + 2 * n, 1 + d), np.eye(n, 1 + d + 2 * n, 1 + d + n)
        matrix = np.vstack([t - h, h - t + big * z, h - big * z, rows @ graph])
        above = np.concatenate([np.repeat([0, big, 0], n), sides])
        return -milp(
            -direction @ graph,
            constraints=LinearConstraint(matrix, ub=above),
            bounds=Bounds(np.eye(1 + d + 2 * n)[0], np.repeat([1, big, 1], [1 + d, n, n])),
            integrality=np.concatenate([[0], self.integer, np.repeat([0, 1], n)]),
            options={"mip_rel_gap": 0},
        ).fun


@pytest.mark.parametrize("seed", range(6))
def test_every_form_of_the_network_is_the_forward_pass(seed):
    drawn = Drawn(seed)
    net, d, graph = drawn.tidy, drawn.d, drawn.forward(drawn.rng.random((20, drawn.d)))
    twice = ReluNetwork.side_by_side([net, net])
    assert twice(graph[:, :d]) == pytest.approx(np.tile(graph[:, d:], 2))
    for x, y in zip(graph[:, :d], graph[:, d:], strict=True):
        line, region = net.piece(x)
        assert line @ np.append(1, x) == pytest.approx(y) and (region @ np.append(1, x) >= 0).all()
        on, chosen = net.values(x[None])[0, 1 + d :] > 0, drawn.rng.random(net.size) < 0.6
        assert net.without_stable(~on & chosen, on & chosen)[0](x[None])[0] == pytest.approx(y)


@pytest.mark.parametrize("seed", range(6))
def test_each_cell_encloses_the_network(seed):
    drawn = Drawn(seed)
    cells = Cells(drawn.net, *drawn.box, np.zeros(drawn.d, dtype=bool))
    for count in (1, 8, 200):
        cells.split_evenly(count)
        low, high = cells.argument_ranges()
        for share in [*itertools.product([0, 1], repeat=drawn.d), *drawn.rng.random((9, drawn.d))]:
            x = np.where(
                np.equal(share, 1), cells.upper, cells.lower + share * (cells.upper - cells.lower)
            )
            middle = np.einsum("cmi,ci->cm", cells.slope, x) + cells.offset
            assert (abs(drawn.net(x) - middle) <= cells.radius).all()
            t = drawn.net.values(x) @ drawn.net.arguments.T
            assert ((low <= t) & (t <= high)).all()
        assert ((cells.upper - cells.lower) / drawn.width[: drawn.d]).prod(
            axis=1
        ).sum() == pytest.approx(1)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_a_cut_is_valid_and_finds_what_is_outside_the_hull(seed, restricted):
    drawn = Drawn(seed)
    rng, size, origin, width = drawn.rng, drawn.d + 2, drawn.origin, drawn.width
    hull = NetworkHull(Cells(drawn.net, *drawn.box, drawn.integer))
    rows = rng.normal(size=(int(restricted), size))
    sides = rows @ drawn.forward(np.where(drawn.integer, 1, rng.random((1, drawn.d))))[0]
    everywhere = np.full(size, np.inf)
    assert hull.restrict(-everywhere, everywhere, rows / width, sides + rows / width @ origin)
    for point in drawn.forward(rng.random((3, drawn.d))):
        point[-1] += rng.choice([-30, 30])
        direction, side = hull.separate(origin + width * point, 1e-6, effort=64)
        tidy, side = direction * width, side - direction @ origin
        exact = drawn.exact_maximum(tidy, rows, sides)
        assert exact - 1e-5 <= side < tidy @ point
        if not restricted:
            assert (
                hull.maximum(direction, 1e-3, np.inf, 512)[0] - direction @ origin <= exact + 0.02
            )
