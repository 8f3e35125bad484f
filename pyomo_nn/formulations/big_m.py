"""Big-M rows for any linear disjunction."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.polyhedra import Rows
from pyomo_nn.formulations.region import Region
from pyomo_nn.programs.tolerances import NOISE

LARGEST_SIDE = 1e4
"""Solvers scale their tolerance by the right-hand side, so a larger M does not go there."""

Source = tuple[int, int]
"""A disjunct, and one of its rows."""


def big_m_rows(rows: Rows, own: int, regions: list[Region]) -> tuple[list[Floats], Indices]:
    """Each side a·x ≤ b of the `rows` of disjunct `own` becomes

        a·x ≤ b + Σ over the other disjuncts j of (Mⱼ − b) zⱼ,   Mⱼ = max of a·x over disjunct j.

    No smaller coefficient is valid; of many rows, some get only a bound on that maximum.
    As Σz = 1, a row of moderate size is written from its largest M down,
    a·x ≤ M − Σⱼ (M − Mⱼ) zⱼ: that is sparser, and shows at once what the own z implies.
    Returns the inequalities and the row that each came from.
    """
    matrix, bound, origin = rows.one_sided()
    relief = np.zeros((len(bound), len(regions)))
    for other, region in enumerate(regions):
        if other != own:
            relief[:, other] = region.maximum(matrix, frugal=True) - bound
    noise = NOISE * regions[own].domain.sizes(matrix)[:, None]
    relief[abs(relief) <= noise] = 0
    largest = relief.max(axis=1, keepdims=True)
    largest[largest > LARGEST_SIDE] = 0
    held_back = largest - relief
    held_back[abs(held_back) <= noise] = 0
    tails = np.hstack([held_back, -bound[:, None] - largest])
    return list(map(np.concatenate, zip(matrix, tails, strict=True))), origin
