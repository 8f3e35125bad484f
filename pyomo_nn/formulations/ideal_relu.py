"""The ideal formulation of the ReLU, and its separation (Propositions 12 to 14).

Let y = max(0, w·x + b) on a box, with z = 1 on the sloping piece. L̆ and Ŭ are the corners of the
box where w·x is least and greatest. With y ≥ 0 and y ≥ w·x + b, for each set I of inputs:

    y ≤ Σ over I of wᵢ(xᵢ − L̆ᵢ(1 − z)) + (b + Σ over the rest of wᵢŬᵢ) z.

`separate_one` is the whole idea. The classes below it do the same for all neurons at once, for
the ReLU's relatives, and for one-hot inputs (Proposition 8, Corollaries 2 and 5).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.polyhedra import Domain
from pyomo_nn.programs.cuts import Cuts, Member, all_directions


def separate_one(
    w: Floats, b: float, lower: Floats, upper: Floats, x: Floats, z: float
) -> tuple[Floats, float, float]:
    """The inequality y ≤ α·x + β·z + γ whose right-hand side is least at (x, z), as (α, β, γ).

    Each input adds one of two terms to that side, so it takes the smaller.

    >>> separate_one(np.ones(2), -1.5, np.zeros(2), np.ones(2), x=np.array([1, 0]), z=0.5)
    (array([0., 1.]), -0.5, 0.0)
    """
    least, greatest = np.where(w >= 0, lower, upper), np.where(w >= 0, upper, lower)
    in_set = w * (x - least * (1 - z)) < w * greatest * z
    alpha = np.where(in_set, w, 0.0)
    beta = b + w @ np.where(in_set, least, greatest)
    return alpha, float(beta), float(0 - alpha @ least)


@dataclass(frozen=True, eq=False)
class IdealReluFamily:
    """For each vector p of `parts` and s of `shares` (over (x, z, 1)), and every direction α:

        p ≤ α·x + s · max over D of (w − α)·x + (1 − s) · max over D of −α·x.

    For the ReLU, p = y − bz and the share s is z. On an interval, αᵢ is wᵢ for i in I, else 0.
    On a simplex, αⱼ = max(wⱼ − θ, 0), with θ one of that simplex's weights.
    """

    domain: Domain
    weights: Floats
    parts: Floats
    shares: Floats

    needs_lp = False

    @staticmethod
    def separator(members: list[Member], lower: Floats, upper: Floats) -> IdealReluSeparator:
        return IdealReluSeparator(members, len(lower))

    def inequalities(self) -> Floats:
        domain, w = self.domain, self.weights
        varying = np.flatnonzero(domain.intervals & (w != 0) & (domain.lower < domain.upper))
        choices = [(np.array([i]), np.array([[0.0], [w[i]]])) for i in varying]
        for group in domain.simplices:
            choices.append((group, np.maximum(w[group] - np.unique(w[group])[:, None], 0)))
        alpha = all_directions(domain.size, choices, copies=len(self.parts))
        inside, outside = domain.maximum(w - alpha), domain.maximum(-alpha)
        rows = self.parts[:, None] - (inside - outside)[:, None] * self.shares[:, None]
        rows[..., : domain.size] -= alpha
        rows[..., -1] -= outside
        return rows.reshape(-1, rows.shape[-1])


class _Terms:
    """Many sparse vectors end to end: term j is value[j] · point[column[j]] of vector row[j]."""

    def __init__(self, vectors: list[tuple[Indices, Floats]]) -> None:
        self.count = len(vectors)
        self.row = np.repeat(np.arange(self.count), [len(columns) for columns, _ in vectors])
        self.column = np.concatenate([np.zeros(0, int), *(columns for columns, _ in vectors)])
        self.value = np.concatenate([np.zeros(0), *(values for _, values in vectors)])

    def total(self, terms: Floats) -> Floats:
        return np.bincount(self.row, terms, self.count).astype(float, copy=False)

    def at(self, point: Floats) -> Floats:
        return self.total(self.value * point[self.column])

    def matrix(self, width: int) -> sparse.csr_array:
        return sparse.csr_array((self.value, (self.row, self.column)), (self.count, width))


class IdealReluSeparator:
    """Separates all neurons in one pass, in time linear in their weights.

    An input joins I when it is low for its share: wᵢxᵢ < wᵢ(L̆ᵢ(1 − s) + Ŭᵢs). In a simplex,
    the share s is filled from the heaviest weight down, and θ is the weight where it runs out.
    """

    def __init__(self, members: list[Member], width: int) -> None:
        parts: list[tuple[Indices, Floats]] = []
        shares, inputs, groups, least, greatest = [], [], [], [], []
        constants, owners, scales, group_rows = [], [], [], []
        for member in members:
            family, columns = member.family, member.columns
            domain, w = family.domain, family.weights
            used = np.flatnonzero(domain.intervals & (w != 0))
            ends = w[used] * domain.lower[used], w[used] * domain.upper[used]
            heaviest_first = [group[np.argsort(-w[group])] for group in domain.simplices]
            spread = abs(ends[0] - ends[1]).sum() + sum(np.ptp(w[g]) for g in domain.simplices)
            for part, share in zip(family.parts, family.shares, strict=True):
                group_rows += [len(parts)] * len(heaviest_first)
                groups += [(columns[group], w[group]) for group in heaviest_first]
                parts.append(_nonzero(columns, part[:-1]))
                shares.append(_nonzero(columns, share[:-1]))
                inputs.append((columns[used], w[used]))
                least.append(np.minimum(*ends))
                greatest.append(np.maximum(*ends))
                constants.append(part[-1])
                owners.append(member.owner)
                scales.append(spread or np.inf)  # with no input to split, only rounding violates
        self.parts, self.shares, self.inputs = _Terms(parts), _Terms(shares), _Terms(inputs)
        self.least = np.concatenate(least)
        self.spread = np.concatenate(greatest) - self.least
        self.greatest_total = self.inputs.total(self.least + self.spread)
        self.groups, self.group_row = _Terms(groups), np.array(group_rows, dtype=int)
        self.constant, self.owner, self.scale = map(np.array, (constants, owners, scales))
        self.width = width

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        inputs, groups, count = self.inputs, self.groups, len(self.owner)
        share = self.shares.at(point)
        shortfall = inputs.value * point[inputs.column] - self.least
        shortfall -= self.spread * share[inputs.row]
        theta, alpha = self._thresholds(point, share)
        theta_total = np.bincount(self.group_row, theta, count)
        allowed = share * (self.greatest_total + theta_total)
        allowed += inputs.total(np.minimum(shortfall, 0))
        allowed += np.bincount(self.group_row, groups.total(alpha * point[groups.column]), count)
        violated = self.parts.at(point) + self.constant - allowed > tolerance * self.scale
        if not violated.any():
            return Cuts.stack([], self.width)

        chosen = shortfall < 0
        slope = self.greatest_total + theta_total - inputs.total(self.spread * chosen)
        upper = -self.constant - inputs.total(self.least * chosen)
        number = np.cumsum(violated) - 1

        def kept(row: Indices, column: Indices, value: Floats, where: Mask | bool) -> tuple:
            keep = violated[row] & where
            return number[row[keep]], column[keep], value[keep]

        shares = self.shares
        terms = [
            kept(self.parts.row, self.parts.column, self.parts.value, True),
            kept(shares.row, shares.column, -slope[shares.row] * shares.value, True),
            kept(inputs.row, inputs.column, -inputs.value, chosen),
            kept(self.group_row[groups.row], groups.column, -alpha, alpha > 0),
        ]
        return Cuts.from_terms(terms, upper[violated], self.owner[violated], self.width)

    def extended(self) -> tuple[sparse.csr_array, Floats, Floats, Floats]:
        """All the inequalities at once, through a new column for each weight.

        An interval's column is its shortfall, uᵢ ≤ min(wᵢxᵢ − wᵢL̆ᵢ(1 − s) − wᵢŬᵢs, 0). A simplex
        member's is its part of the share, vⱼ ≤ xⱼ with Σvⱼ = s. Then p ≤ s·ΣwᵢŬᵢ + Σuᵢ + Σwⱼvⱼ.
        Returns A and b of A·(point, u, v) ≤ b, and the new columns' bounds.
        """
        inputs, groups, width = self.inputs, self.groups, self.width
        terms, members = len(inputs.row), len(groups.row)
        shares, x = self.shares.matrix(width), sparse.eye_array(width, format="csr")
        each, diagonal = sparse.eye_array(len(self.owner), format="csc"), sparse.diags_array
        shortfall = (
            diagonal(inputs.value) @ x[inputs.column] - diagonal(self.spread) @ shares[inputs.row]
        )
        parts = self.parts.matrix(width) - diagonal(self.greatest_total) @ shares
        sums = sparse.eye_array(groups.count, format="csc")[:, groups.row]
        filled = each[:, self.group_row[groups.row]] @ diagonal(groups.value)
        blocks = [
            [parts, -each[:, inputs.row], -filled],
            [-shortfall, sparse.eye_array(terms), None],
            [-x[groups.column], None, sparse.eye_array(members)],
            [-shares[self.group_row], None, sums],
            [shares[self.group_row], None, -sums],
        ]
        sides = np.concatenate([-self.constant, -self.least, np.zeros(members + 2 * groups.count)])
        lower = np.concatenate([-self.spread, np.zeros(members)])
        upper = np.concatenate([np.zeros(terms), np.ones(members)])
        return sparse.block_array(blocks, format="csr"), sides, lower, upper

    def _thresholds(self, point: Floats, share: Floats) -> tuple[Floats, Floats]:
        """θ for each simplex, and α for each of its members."""
        groups = self.groups
        if not groups.count:
            return np.zeros(0), np.zeros(0)
        mass = np.maximum(point[groups.column], 0)
        first = np.searchsorted(groups.row, np.arange(groups.count))
        before = np.cumsum(mass) - mass
        reached = before - before[first][groups.row] < share[self.group_row[groups.row]]
        theta = groups.value[first + np.maximum(groups.total(reached).astype(int) - 1, 0)]
        return theta, np.maximum(groups.value - theta[groups.row], 0)


def _nonzero(columns: Indices, vector: Floats) -> tuple[Indices, Floats]:
    used = np.flatnonzero(vector)
    return columns[used], vector[used]
