"""All the cut families of one model, separated together."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.cuts import Cuts, Member, Separator
from pyomo_nn.programs.scaling import WEAK

_NEGLIGIBLE = 1e-9


class CutPool:
    """Separates a model's families: closed forms first, LPs only when those find nothing.

    `lower` and `upper` are the model's bounds now. `box` is the one that the families were
    derived from; cuts rely on no other, so they outlive a change of the model's bounds.
    """

    def __init__(
        self, members: list[Member], lower: Floats, upper: Floats, box: tuple[Floats, Floats]
    ) -> None:
        self.members = members
        self._bounds, self._box = (lower, upper), box

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def has_closed_forms(self) -> bool:
        return any(not member.family.needs_lp for member in self.members)

    def without_closed_forms(self, touching: Mask | None = None) -> CutPool:
        """The disjunctions that only LPs can separate, and that have a column in `touching`."""
        served = {member.owner for member in self.members if not member.family.needs_lp}
        members = [
            member
            for member in self.members
            if member.owner not in served and (touching is None or touching[member.columns].any())
        ]
        return CutPool(members, *self._bounds, self._box)

    def without_weak_boxes(self, units: Floats) -> CutPool:
        """The families that were derived over ranges in keeping with these units."""
        weak = self._box[1] - self._box[0] > 16 * WEAK * units
        weak &= self._bounds[0] < self._bounds[1]
        members = [member for member in self.members if not weak[member.columns].any()]
        return CutPool(members, *self._bounds, self._box)

    def with_members(self, members: list[Member]) -> CutPool:
        """With further families, each of which knows the `box` of its first columns."""
        lower, upper = self._box[0].copy(), self._box[1].copy()
        for member in members:
            low, high = member.family.box
            own, z = np.split(member.columns, [len(low)])
            lower[own], upper[own] = np.minimum(lower[own], low), np.maximum(upper[own], high)
            lower[z], upper[z] = 0, 1
        return CutPool(self.members + members, *self._bounds, (lower, upper))

    def widened(self, members: list[Member], lower: Floats, upper: Floats) -> CutPool:
        """A pool of these members, in a model that has further columns with these bounds."""
        bounds, box = (
            (np.concatenate([old[0], lower]), np.concatenate([old[1], upper]))
            for old in (self._bounds, self._box)
        )
        return CutPool(members, *bounds, box)

    def separate(
        self, point: Floats, tolerance: float, use_lps: bool = True, deadline: float = math.inf
    ) -> Cuts:
        """The most violated cut of each family that `point` violates by more than `tolerance`.

        Families that need LPs are no longer asked after `deadline`, on `time.monotonic`.
        """
        found = [separator.separate(point, tolerance) for separator in self._closed_forms]
        if use_lps and not any(map(len, found)):
            for separator in self._by_lp:
                if time.monotonic() > deadline:
                    break
                found.append(separator.separate(point, tolerance))
        cuts = Cuts.stack(found, len(point))
        return self._tidied(cuts) if len(cuts) else cuts

    def _tidied(self, cuts: Cuts) -> Cuts:
        """Move the worst case of each negligible term into the right-hand side.

        A solver would drop such a term without making up for it.
        """
        matrix = cuts.matrix
        row = np.repeat(np.arange(len(cuts)), np.diff(matrix.indptr))
        ends = [matrix.data * bounds[matrix.indices] for bounds in self._box]
        swing = abs(ends[0] - ends[1])
        total = np.bincount(row, np.where(np.isfinite(swing), swing, 0), len(cuts))
        small = swing <= _NEGLIGIBLE * total[row]
        upper = cuts.upper - np.bincount(row, np.where(small, np.minimum(*ends), 0), len(cuts))
        matrix.data[small] = 0
        matrix.eliminate_zeros()
        return Cuts(matrix, upper, cuts.owner)

    @cached_property
    def _closed_forms(self) -> list[Separator]:
        by_class = defaultdict(list)
        for member in self.members:
            if not member.family.needs_lp:
                by_class[type(member.family)].append(member)
        return [kind.separator(alike, *self._bounds) for kind, alike in by_class.items()]

    @cached_property
    def _by_lp(self) -> list[Separator]:
        """One for each disjunction, so that the deadline can fall between them."""
        slow = (member for member in self.members if member.family.needs_lp)
        return [member.family.separator([member], *self._bounds) for member in slow]
