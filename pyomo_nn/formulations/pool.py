"""All the cut families of one model, separated together."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.cuts import Cuts, Member, Separator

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

    def separate(self, point: Floats, tolerance: float, use_lps: bool = True) -> Cuts:
        """The most violated cut of each family that `point` violates by more than `tolerance`."""
        cuts = self._ask(self._closed_forms, point, tolerance)
        if use_lps and not len(cuts):
            cuts = self._ask(self._by_lp, point, tolerance)
        return cuts

    def _ask(self, separators: list[Separator], point: Floats, tolerance: float) -> Cuts:
        cuts = Cuts.stack([each.separate(point, tolerance) for each in separators], len(point))
        return self._tidied(cuts) if len(cuts) else cuts

    def _tidied(self, cuts: Cuts) -> Cuts:
        """Move the worst case of each negligible term into the right-hand side.

        A solver would drop such a term without making up for it.
        """
        matrix = cuts.matrix
        row = np.repeat(np.arange(len(cuts)), np.diff(matrix.indptr))
        ends = [matrix.data * bounds[matrix.indices] for bounds in self._box]
        swing = abs(ends[0] - ends[1])
        small = swing <= _NEGLIGIBLE * np.bincount(row, swing, len(cuts))[row]
        upper = cuts.upper - np.bincount(row, np.minimum(*ends) * small, len(cuts))
        matrix.data[small] = 0
        matrix.eliminate_zeros()
        return Cuts(matrix, upper, cuts.owner)

    @cached_property
    def _closed_forms(self) -> list[Separator]:
        return self._separators([m for m in self.members if not m.family.needs_lp])

    @cached_property
    def _by_lp(self) -> list[Separator]:
        return self._separators([m for m in self.members if m.family.needs_lp])

    def _separators(self, members: list[Member]) -> list[Separator]:
        by_class = defaultdict(list)
        for member in members:
            by_class[type(member.family)].append(member)
        return [kind.separator(alike, *self._bounds) for kind, alike in by_class.items()]
