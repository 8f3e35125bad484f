"""Network cuts: the convex hull of the graph of a whole network, which is sharp for it."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.enclosures.cells import Cells
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.programs.cuts import Cuts, Member
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.programs.tolerances import LEAST_SCALE, NEGLIGIBLE

MOST_INPUTS = 5
"""With no more, cells always come close to a network in the time that they are worth."""

FIRST_CELLS, _MOST_CELLS = 32, 200_000
_SAMPLES_KEPT = 96
_FINEST = 1e-6  # of the ranges: the least violation that is worth a cut
_COARSE = 1e-2  # and the least for cuts from all around, which no LP has asked for
_LEAST_TERM = 1e-7  # of a direction: a solver would drop a smaller one unpaid


class NetworkHull:
    """For y = f(x) over a domain D, and every direction (α, β):

        α·x + β·y  ≤  max over D of α·x + β·f(x).

    Samples of the graph choose the direction: from their hull's nearest point to the point to
    be cut off. The right-hand side is the largest bound over `cells`, so samples cannot spoil it.
    """

    def __init__(self, cells: Cells, first_cells: int = FIRST_CELLS) -> None:
        self.cells = cells
        cells.split_evenly(first_cells)
        self.samples = self._graph((cells.lower + cells.upper) / 2)
        self._measure()

    def copy(self) -> NetworkHull:
        twin = copy.copy(self)
        twin.cells = self.cells.copy()
        return twin

    def restrict(self, lower: Floats, upper: Floats, rows: Floats, sides: Floats) -> bool:
        """As `Cells.restrict`. False if nothing is left."""
        cells, d = self.cells, self.cells.net.input_size
        cells.restrict(lower, upper, rows, sides)
        if not len(cells):
            return False
        self._measure()
        samples = self._graph(np.clip(self.samples[:, :d], self.lower[:d], self.upper[:d]))
        inside = (samples @ cells.rows.T <= cells.sides).all(axis=1)
        some = slice(0, None, 1 + len(cells) // 4)
        self.samples = np.vstack(
            [self._graph((cells.lower + cells.upper)[some] / 2), samples[inside]]
        )
        return True

    def separate(self, point: Floats, tolerance: float, effort: int) -> tuple[Floats, float] | None:
        """A cut (direction, side) that `point` violates by `tolerance` of the ranges, if found.

        `effort` is how many cells may be split at a time, for up to three inputs.
        """
        effort <<= min(max(self.cells.net.input_size - 3, 0), 2)
        for attempt in range(6):
            direction, distance = self._away_from_samples(point)
            if distance <= tolerance:
                return None
            # Half the distance is a good cut, and worth no more cells than that takes.
            reached = float(direction @ point)
            side, sampled = self.maximum(direction, distance / 8, reached - distance / 4, effort)
            if reached - side > (tolerance if attempt > 1 else max(distance / 4, tolerance)):
                return direction, side
            if sampled < reached - distance / 4:  # It is the cells that fall short.
                return (direction, side) if reached - side > tolerance else None
        return None

    def surround(self, count: int) -> tuple[Floats, Floats]:
        """Up to so many cuts from all around, as directions and sides."""
        d, rng = self.cells.net.input_size, np.random.default_rng(0)
        shares = rng.random((count, len(self.lower)))
        shares[:, d:] = shares[:, d:] > 0.5
        found = [self.separate(point, _COARSE, 32) for point in self.lower + shares * self.widths]
        cuts = np.array([np.append(*cut) for cut in found if cut]).reshape(-1, len(self.lower) + 1)
        return cuts[:, :-1], cuts[:, -1]

    def least_radius(self) -> Floats:
        """How far rounding keeps the bounds on each output from the network, on any small cell."""
        net, d = self.cells.net, self.cells.net.input_size
        middle = (self.lower + self.upper)[None, :d] / 2
        reach = np.maximum(abs(self.lower), abs(self.upper))[:d]
        return net.enclose(middle, middle).radius[0] + net.rounding(reach)[1]

    def spread(self, point: Floats) -> Floats:
        """How far apart, along each input, the samples lie that `point` is a mixture of."""
        deviations = abs(self.samples - point) / self.widths
        return (self._nearest(point) @ deviations)[: self.cells.net.input_size]

    def best_sample(self, direction: Floats, rng: np.random.Generator) -> Floats:
        """Of some points of the graph over the domain, the farthest in this direction."""
        cells = self.cells
        some = rng.integers(len(cells), size=64 << min(cells.net.input_size, 5))
        samples = np.vstack(
            [self._graph(rng.uniform(cells.lower[some], cells.upper[some])), self.samples]
        )
        broken = (samples @ cells.rows.T > cells.sides).sum(axis=1)
        return samples[np.lexsort((samples @ direction, -broken))[-1]]

    def maximum(
        self, direction: Floats, accuracy: float, give_up: float, effort: int
    ) -> tuple[float, float]:
        """An upper bound on direction · (x, f(x)), and the best sample, to `accuracy` if it can.

        It splits the cells that decide the bound, unless a sample has reached `give_up`.
        """
        cells, sampled = self.cells, -np.inf
        for rounds_left in range(5, -1, -1):
            if not len(cells):
                return give_up - 1, sampled  # Over no domain, any side is valid.
            maxima = cells.maxima(direction)
            top = (
                np.argpartition(-maxima, effort)[:effort]
                if len(cells) > effort
                else np.arange(len(cells))
            )
            samples = self._graph(cells.corners(direction, top))
            values = samples @ direction
            if values.max() > sampled:
                sampled, best = float(values.max()), samples[values.argmax()]
            deciding = top[maxima[top] > sampled + accuracy]
            if (
                not (rounds_left and len(deciding))
                or sampled >= give_up
                or len(cells) > _MOST_CELLS
            ):
                break
            cells.split(deciding)
        self.samples = np.vstack([self.samples[-_SAMPLES_KEPT:], best])
        return float(maxima.max()), sampled

    def _away_from_samples(self, point: Floats) -> tuple[Floats, float]:
        """The direction from the samples' hull to `point`, and the distance in unit ranges."""
        shares = self._nearest(point)
        away = shares @ (point - self.samples) / self.widths
        self.samples = self.samples[np.argsort(shares > 0, kind="stable")]  # The last are kept.
        distance = float(np.linalg.norm(away))
        away[abs(away) < _LEAST_TERM * distance] = 0
        return away / (self.widths * (distance or 1)), distance

    def _nearest(self, point: Floats) -> Floats:
        """The share of each sample in the point of their hull that is nearest to `point`."""
        offsets = (self.samples - point) / self.widths
        # The least |Σ λᵢ·offsetᵢ|² + (1 − Σ λᵢ)² has its λ in proportion to those shares.
        matrix = np.vstack([offsets.T, np.ones(len(offsets))])
        try:
            shares = nnls(matrix, np.eye(len(matrix))[-1])[0]
        except (RuntimeError, np.linalg.LinAlgError):  # It cycles on rare degenerate samples.
            shares = np.eye(len(offsets))[abs(offsets).sum(axis=1).argmin()]
        return shares / shares.sum()

    def _measure(self) -> None:
        self.lower, self.upper = self.cells.box()
        size = np.maximum(abs(self.lower), abs(self.upper))
        self.widths = np.maximum(self.upper - self.lower, NEGLIGIBLE * size + LEAST_SCALE)

    def _graph(self, x: Floats) -> Floats:
        return np.hstack([x, self.cells.net(x)])


@dataclass(frozen=True, eq=False)
class NetworkFamily:
    """The cuts of a hull, over (x, y) and then the indicators of any disjuncts around the network.

    With those, each side is relaxed by M·Σ(1 − z), where M is what the `box` of (x, y) allows.
    """

    hull: NetworkHull
    box: tuple[Floats, Floats]

    needs_lp = False

    @staticmethod
    def separator(members: list[Member], lower: Floats, upper: Floats) -> NetworkSeparator:
        return NetworkSeparator(members, len(lower))

    def inequalities(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class NetworkSeparator:
    members: list[Member]
    width: int
    effort: int = 64

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        terms, sides, owners = [], list[float](), []
        for member in self.members:
            family, at = member.family, point[member.columns]
            graph, z = np.split(at, [len(family.box[0])])
            found = family.hull.separate(graph, max(tolerance, _FINEST), self.effort)
            if found is None:
                continue
            direction, side = found
            big_m = max(float(box_maximum(direction, *family.box)) - side, 0) if len(z) else 0.0
            cut, side = np.append(direction, np.full(len(z), big_m)), side + big_m * len(z)
            if side < cut @ at:
                terms.append((np.full(len(cut), len(sides)), member.columns, cut))
                sides.append(side)
                owners.append(member.owner)
        if not terms:
            return Cuts.stack([], self.width)
        return Cuts.from_terms(terms, np.array(sides), np.array(owners), self.width)


@dataclass(frozen=True, eq=False)
class Graph:
    """y = f(x) for the network of `hull`, with x and then y at `columns`.

    It matters only where each of the indicators `conditions` is 1. Any `ranges` are bounds on its
    neurons' arguments that come from elsewhere than the cells.
    """

    hull: NetworkHull
    columns: Indices
    conditions: Indices
    ranges: tuple[Floats, Floats] | None = None

    @property
    def net(self) -> ReluNetwork:
        return self.hull.cells.net

    @property
    def inputs(self) -> Indices:
        return self.columns[: self.net.input_size]

    @property
    def outputs(self) -> Indices:
        return self.columns[self.net.input_size :]

    @property
    def has_few_inputs(self) -> bool:
        return self.net.input_size <= MOST_INPUTS

    @property
    def is_smooth(self) -> bool:
        """Whether it has smooth neurons, for which no linear rows can stand."""
        return bool(self.net.smooth.any())

    def argument_ranges(self) -> tuple[Floats, Floats]:
        """Bounds on each neuron's argument over the domain."""
        low, high = self.hull.cells.argument_ranges()
        if self.ranges is None:
            return low, high
        return np.maximum(low, self.ranges[0]), np.minimum(high, self.ranges[1])

    def unstable(self) -> int:
        """How many ReLUs may be on either side of their kink."""
        low, high = self.argument_ranges()
        return int(np.count_nonzero((low < 0) & (high > 0) & ~self.net.smooth))

    def weight(self, point: Floats) -> float:
        """How far it is switched on."""
        return float(point[self.conditions].min(initial=1))

    def member(self, owner: int, box: tuple[Floats, Floats] | None = None) -> Member:
        """Its cuts, for a pool. Given a `box` for (x, y), they bind only where it is on."""
        if box is None:
            return Member(
                NetworkFamily(self.hull, (self.hull.lower, self.hull.upper)), self.columns, owner
            )
        return Member(
            NetworkFamily(self.hull, box), np.append(self.columns, self.conditions), owner
        )
