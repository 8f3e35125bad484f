"""What families of cuts and their separators have in common."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask

FAMILY_LIMIT = 20_000
"""The most inequalities that are written out for one disjunction."""


class FamilyTooLarge(ValueError):
    """A family has more than FAMILY_LIMIT members."""


@dataclass(frozen=True, eq=False)
class Cuts:
    """matrix · v ≤ upper over a whole model's variables; cut i is for disjunction `owner[i]`."""

    matrix: sparse.csr_array
    upper: Floats
    owner: Indices

    @classmethod
    def stack(cls, parts: Sequence[Cuts], width: int) -> Cuts:
        parts = [part for part in parts if len(part)]
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return cls(sparse.csr_array((0, width)), np.zeros(0), np.zeros(0, dtype=int))
        return cls(
            sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.upper for part in parts]),
            np.concatenate([part.owner for part in parts]),
        )

    @classmethod
    def from_terms(
        cls,
        terms: Sequence[tuple[Indices, Indices, Floats]],
        upper: Floats,
        owner: Indices,
        width: int,
    ) -> Cuts:
        """From (row, column, coefficient) arrays, where repeated places add up."""
        row, column, value = (np.concatenate(arrays) for arrays in zip(*terms, strict=True))
        return cls(sparse.csr_array((value, (row, column)), (len(upper), width)), upper, owner)

    def __len__(self) -> int:
        return len(self.upper)

    def __getitem__(self, chosen: Indices | Mask) -> Cuts:
        return Cuts(self.matrix[chosen], self.upper[chosen], self.owner[chosen])


@dataclass(frozen=True, eq=False)
class Member:
    """One disjunction's family in a model, whose (x, z) are at `columns` of the model's point."""

    family: Any
    columns: Indices
    owner: int


class Separator(Protocol):
    """Finds, for many disjunctions at once, the most violated inequality of each."""

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        """The cuts that `point` violates by more than `tolerance` times their own scale."""


class Family(Protocol):
    """The inequalities of one disjunction that are not among its starting rows."""

    @property
    def needs_lp(self) -> bool:
        """Whether separating solves LPs."""

    @staticmethod
    def separator(members: list[Member], lower: Floats, upper: Floats) -> Separator:
        """One separator for all families of this class, in a model with these bounds."""

    def inequalities(self) -> Floats | None:
        """The whole family, each as r · (x, z, 1) ≤ 0; None if it has no closed form."""


def all_directions(size: int, choices: list[tuple[Indices, Floats]], copies: int = 1) -> Floats:
    """Every vector made by picking, for each (columns, options), one option for those columns."""
    count = math.prod(len(options) for _, options in choices)
    if count * copies > FAMILY_LIMIT:
        raise FamilyTooLarge(
            f"has about 10^{math.log10(count * copies):.1f} inequalities, "
            f"over the limit of {FAMILY_LIMIT:,}"
        )
    picks = np.array(list(itertools.product(*(range(len(options)) for _, options in choices))))
    directions = np.zeros((count, size))
    for number, (columns, options) in enumerate(choices):
        directions[:, columns] = options[picks[:, number]]
    return directions
