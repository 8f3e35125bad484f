"""Disjuncts that only bound some linear functions, no two of which share a variable.

Sequencing, packing, operating ranges and a tree's intervals are all of this kind, and a model has
thousands. They need no LP, and are so small that plain Python is quicker than NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.big_m import LARGEST_SIDE, Source
from pyomo_nn.formulations.polyhedra import LinearDisjunction, Rows, Terms
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, LAST_DIGITS, NOISE

_NARROW = 32  # variables; a row of more is quicker to search for its terms by NumPy


@dataclass(eq=False, slots=True)
class _Side:
    """Disjunct k keeps terms·x at or below `most[k]`, as the rows in `sources` say."""

    terms: dict[int, float]
    most: list[float]
    size: float
    free: float  # its maximum over the box
    sources: list[Source] = field(default_factory=list)


@dataclass(eq=False)
class Slabs:
    """For each of those functions f, with lₖ ≤ f ≤ uₖ in disjunct k:

        Σₖ lₖ zₖ ≤ f ≤ Σₖ uₖ zₖ.

    These are the tight big-M rows. They are ideal if each f is a single variable.
    """

    width: int
    pairs: list[tuple[_Side, _Side]]  # for f and for −f

    @classmethod
    def of(cls, disjunction: LinearDisjunction) -> Slabs | None:
        domain, count = disjunction.domain, len(disjunction.disjuncts)
        if not disjunction.is_on_a_box:
            return None
        box = domain.lower.tolist(), domain.upper.tolist()
        pair_of: dict[int, tuple[_Side, _Side]] = {}
        pairs = []
        for k, rows in enumerate(disjunction.disjuncts):
            lines = zip(_terms_of(rows), rows.lower.tolist(), rows.upper.tolist(), strict=True)
            for i, (terms, lower, upper) in enumerate(lines):
                if not terms:
                    if lower <= 0 <= upper:
                        continue
                    return None
                if pair_of.keys().isdisjoint(terms):
                    opposite = {j: -a for j, a in terms.items()}
                    pairs.append((_free(terms, *box, count), _free(opposite, *box, count)))
                    pair_of.update(dict.fromkeys(terms, pairs[-1]))
                pair = pair_of.get(next(iter(terms)))
                if pair is None or not (factor := _factor(terms, pair[0].terms)):
                    return None
                for side, end in zip(
                    pair, (upper, -lower)[:: 1 if factor > 0 else -1], strict=True
                ):
                    if end / abs(factor) < side.free:
                        side.most[k] = min(side.most[k], end / abs(factor))
                        side.sources.append((k, i))
        return cls(domain.size, pairs)

    @property
    def are_boxes(self) -> bool:
        return all(len(up.terms) == 1 for up, _ in self.pairs)

    def empty(self) -> list[int]:
        """The disjuncts in which some lₖ is above uₖ, by a margin."""
        return [
            k
            for up, down in self.pairs
            for k, (high, minus_low) in enumerate(zip(up.most, down.most, strict=True))
            if high + minus_low < -EMPTY_MARGIN * up.size
        ]

    def rows(self) -> list[tuple[Floats, list[Source]]]:
        """Written from the largest M down, as in `big_m_rows`."""
        inequalities: list[tuple[Floats, list[Source]]] = []
        for side in (side for pair in self.pairs for side in pair if side.sources):
            top, bottom, noise = max(side.most), min(side.most), NOISE * side.size
            bound = top if top - bottom <= LARGEST_SIDE else bottom
            vector = np.zeros(self.width + len(side.most) + 1)
            for j, a in side.terms.items():
                vector[j] = a
            steps = [bound - most if abs(bound - most) > noise else 0.0 for most in side.most]
            vector[self.width :] = *steps, -bound
            inequalities.append((vector, side.sources))
        return inequalities


def _terms_of(rows: Rows) -> list[dict[int, float]]:
    if rows.matrix.shape[1] > _NARROW:
        lines = Terms.of(rows.matrix).by_row()
        return [dict(zip(j.tolist(), a.tolist(), strict=True)) for j, a in lines]
    return [{j: a for j, a in enumerate(line) if a} for line in rows.matrix.tolist()]


def _free(terms: dict[int, float], lower: list[float], upper: list[float], count: int) -> _Side:
    """A function that only the box bounds, so far."""
    most = size = 0.0
    for j, a in terms.items():
        most += a * (upper[j] if a > 0 else lower[j])
        size += abs(a) * max(-lower[j], upper[j])
    return _Side(terms, [most] * count, size, most)


def _factor(terms: dict[int, float], known: dict[int, float]) -> float:
    """The t with terms = t · known, or 0 if there is none."""
    if terms.keys() != known.keys():
        return 0.0
    ratios = [a / known[j] for j, a in terms.items()]
    return ratios[0] if max(ratios) - min(ratios) <= LAST_DIGITS * abs(ratios[0]) else 0.0
