"""The sharp inequalities of a maximum, and their separation (Propositions 5, 6, 10 and 11)."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.transportation import TransportationProblem
from pyomo_nn.programs.cuts import Cuts, Member, all_directions


@dataclass(frozen=True, eq=False)
class SharpFamily:
    """For every direction α:   y ≤ α·x + Σₖ (max over D of (wᵏ − α)·x + bᵏ) zₖ.

    On an interval, αᵢ need only be one of the pieces' weights wᵏᵢ. A simplex of two is an
    interval in disguise. On a larger one, α is the dual of a transportation problem.
    """

    maximum: Maximum

    @property
    def needs_lp(self) -> bool:
        return any(len(group) > 2 for group in self.maximum.domain.simplices)

    @staticmethod
    def separator(members: list[Member], lower: Floats, upper: Floats) -> SharpSeparator:
        return SharpSeparator(members, len(lower))

    def inequalities(self) -> Floats | None:
        if self.needs_lp:
            return None
        maximum, domain = self.maximum, self.maximum.domain
        columns, weights, lower, upper, _ = self.as_intervals()
        choices = [
            (columns[[i]], np.unique(weights[i])[:, None]) for i in np.flatnonzero(lower < upper)
        ]
        alpha = all_directions(domain.size, choices)
        support = domain.maximum(maximum.slopes - alpha[:, None]) + maximum.offsets
        alpha[:, maximum.output] = -maximum.sign
        return np.hstack([-alpha, -support, np.zeros((len(alpha), 1))])

    def as_intervals(self) -> tuple[Indices, Floats, Floats, Floats, Floats]:
        """Columns, weights (a row for each column), bounds and offsets, without larger simplices.

        In a simplex of two, x₂ = 1 − x₁ leaves the interval [0, 1] with the weights w₁ − w₂.
        """
        domain, slopes = self.maximum.domain, self.maximum.slopes
        alone = np.flatnonzero(domain.intervals & slopes.any(axis=0))
        pairs = [group for group in domain.simplices if len(group) == 2]
        first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
        return (
            np.concatenate([alone, first]),
            np.hstack([slopes[:, alone], slopes[:, first] - slopes[:, second]]).T,
            np.concatenate([domain.lower[alone], np.zeros(len(pairs))]),
            np.concatenate([domain.upper[alone], np.ones(len(pairs))]),
            self.maximum.offsets + slopes[:, second].sum(axis=1),
        )


class SharpSeparator:
    """Separates all maxima with the same number of pieces in one pass."""

    def __init__(self, members: list[Member], width: int) -> None:
        by_count = defaultdict(list)
        for member in members:
            by_count[len(member.family.maximum.offsets)].append(member)
        self.batches = [_Batch(batch, width) for batch in by_count.values()]
        self.width = width

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        return Cuts.stack([batch.separate(point, tolerance) for batch in self.batches], self.width)


class _Batch:
    """Maxima of d pieces; O(d) for each input, since the pieces are sorted by weight once.

    An input at fraction φ of its interval is best split by giving its upper end to the pieces
    with the heaviest weights, until their z add up to φ. The weight reached is αᵢ.
    """

    def __init__(self, members: list[Member], width: int) -> None:
        maxima = [member.family.maximum for member in members]
        columns, weights, lower, upper, offsets = zip(
            *(member.family.as_intervals() for member in members), strict=True
        )
        self.unit = np.repeat(np.arange(len(members)), [len(inputs) for inputs in columns])
        self.column = np.concatenate([m.columns[c] for m, c in zip(members, columns, strict=True)])
        self.weights, self.lower, self.upper = map(np.concatenate, (weights, lower, upper))
        self.heaviest_first = np.argsort(-self.weights, axis=1)
        self.offsets = np.array(offsets)
        self.z = np.array([member.columns[-len(offsets[0]) :] for member in members])
        self.y = np.array([member.columns[member.family.maximum.output] for member in members])
        self.sign = np.array([maximum.sign for maximum in maxima])
        self.scale = np.array(
            [np.ptp(m.slopes, axis=0) @ (m.domain.upper - m.domain.lower) for m in maxima]
        )
        self.scale[self.scale == 0] = np.inf  # with no input to split, only rounding violates
        self.owner = np.array([member.owner for member in members])
        self.transports = [
            (unit, members[unit].columns[group], TransportationProblem(maximum.slopes[:, group]))
            for unit, maximum in enumerate(maxima)
            for group in maximum.domain.simplices
            if len(group) > 2
        ]
        self.width = width

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        z, inputs = point[self.z], np.arange(len(self.unit))
        filled = np.cumsum(np.take_along_axis(z[self.unit], self.heaviest_first, axis=1), axis=1)
        short = (
            filled * (self.upper - self.lower)[:, None] < (point[self.column] - self.lower)[:, None]
        )
        reached = np.minimum(short.sum(axis=1), z.shape[1] - 1)
        alpha = self.weights[inputs, self.heaviest_first[inputs, reached]]

        rest = self.weights - alpha[:, None]
        support = self.offsets.copy()
        np.add.at(
            support, self.unit, np.maximum(rest * self.lower[:, None], rest * self.upper[:, None])
        )
        terms = [(self.unit, self.column, -alpha)]
        for unit, columns, transport in self.transports:
            prices = transport.prices(point[columns], z[unit])
            support[unit] += (transport.weights - prices).max(axis=1)
            terms.append((np.full(len(columns), unit), columns, -prices))

        units = np.arange(len(self.y))
        terms.append((units, self.y, self.sign))
        terms.append((np.repeat(units, z.shape[1]), self.z.ravel(), -support.ravel()))
        cuts = Cuts.from_terms(terms, np.zeros(len(units)), self.owner, self.width)
        return cuts[cuts.matrix @ point > tolerance * self.scale]
