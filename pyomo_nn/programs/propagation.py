"""Interval propagation: from a·x ≤ b,  aⱼxⱼ ≤ b − the least of the other terms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._work import spend
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.scaling import row_numbers
from pyomo_nn.programs.tolerances import FEASIBLE

_SWEEPS = 60  # bounds can creep around a cycle of rows without end
_WORTH_A_SWEEP = 0.95  # some range has shrunk to this share
_DOMINANT = 0.75  # of a row's terms: over a half, so that no two finite terms are
_OUTWARD = np.array([-1.0, 1.0])


def propagate(
    matrix: sparse.csr_array,
    sides: tuple[Floats, Floats],
    box: tuple[Floats, Floats],
    integer: Mask | None = None,
) -> tuple[Floats, Floats]:
    """The box that the rows leave, safe against rounding. Bounds that cross prove it empty."""
    propagator = Propagator(matrix, sides, np.column_stack(box))
    for _ in range(_SWEEPS):
        widths, open_ends = propagator.widths, propagator.open_ends
        if not propagator.sweep():
            break
        if integer is not None:
            propagator.round(integer)
        if ((left := propagator.widths) < 0).any():
            break
        if propagator.open_ends == open_ends and not (left < _WORTH_A_SWEEP * widths).any():
            break
    lower, upper = propagator.box().T.copy()
    return lower, upper


class Propagator:
    """A box, with a line (lower, upper) for each column, that shrinks through rows.

    Given which ends are `movable`, it leaves the others, and `reasons` has for each column the
    rows that have moved it. Unless `padded`, a bound is as exact as its row can be evaluated, so
    that round numbers stay round; it then proves nothing if bounds cross.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        sides: tuple[Floats, Floats],
        box: Floats,
        movable: Mask | None = None,
        padded: bool = True,
    ) -> None:
        self.reasons: dict[int, dict[int, None]] = {}
        self._noting, self._padded = movable is not None, padded
        self._ends = box * _OUTWARD  # so that less is tighter at both
        self._movable = np.ones(box.shape, dtype=bool) if movable is None else movable.copy()
        # Row i is the inequalities 2i, a·x ≤ upper, and 2i + 1, −a·x ≤ −lower.
        row, side = 2 * row_numbers(matrix), np.column_stack([sides[1], -sides[0]]).ravel()
        row, a = np.concatenate([row, row + 1]), np.concatenate([matrix.data, -matrix.data])
        used = np.flatnonzero(np.isfinite(side)[row] & (a != 0))
        used = used[row[used].argsort(kind="stable")]
        self._row, self._weight, self._side = row[used], abs(a[used]), side[row[used]]
        self._end = (2 * np.concatenate([matrix.indices] * 2) + (a > 0))[used]
        self._rounding = (np.diff(matrix.indptr)[self._row // 2] + 3) * EPSILON
        self._starts = self._row.searchsorted(np.arange(0, len(side) + 1, 2))

    def box(self, columns: Indices | slice | int = slice(None)) -> Floats:
        return self._ends[columns] * _OUTWARD + 0.0

    @property
    def widths(self) -> Floats:
        return self._ends[:, 0] + self._ends[:, 1]

    @property
    def open_ends(self) -> int:
        return int(np.count_nonzero(np.isinf(self._ends)))

    def sweep(self, rows: range | None = None) -> bool:
        """Through these rows, or all, each from the box as it was. True if a bound moved."""
        span = slice(self._starts[rows.start], self._starts[rows.stop]) if rows else slice(None)
        row, end, weight = self._row[span], self._end[span], self._weight[span]
        if not len(row):
            return False
        spend(1e-4 + 5e-8 * len(row))
        ends, side = self._ends.reshape(-1), self._side[span]
        present = ends[end]
        # The most that each term gives way. Ends that rounding has crossed must not run away.
        others, size = _of_the_others(row - row[0], weight * np.maximum(ends[end ^ 1], -present))
        room, error = side + others, self._rounding[span] * (size + abs(side))
        safe = (room + error) / weight
        moved = ((safe < present) & self._movable.reshape(-1)[end]).nonzero()[0]
        if not len(moved):
            return False
        np.minimum.at(ends, end[moved], (safe if self._padded else room / weight)[moved])
        if self._noting:
            for place, inequality in zip(end[moved].tolist(), row[moved].tolist(), strict=True):
                self.reasons.setdefault(place // 2, {})[inequality // 2] = None
        return True

    def round(self, integer: Mask) -> None:
        self._ends[integer] = np.floor(self._ends[integer] + FEASIBLE)

    def meet(self, columns: Indices, box: Floats, reason: Iterable[int]) -> None:
        """Take what improves, of bounds that follow from these rows in some other way."""
        present, ends = self._ends[columns], box * _OUTWARD
        moved = (ends < present) & self._movable[columns]
        self._ends[columns] = np.where(moved, ends, present)
        if self._noting:
            for column in columns[moved.any(axis=1)].tolist():
                self.reasons.setdefault(column, {}).update(dict.fromkeys(reason))

    def hull(self, columns: Indices, cases: Sequence[Callable[[], object]]) -> Floats:
        """The box around what each case leaves, which may move either end of these columns."""
        before = self._ends[columns], self._movable[columns], self._noting
        self._movable[columns], self._noting = True, False
        around = -np.inf
        for case in cases:
            case()
            around, self._ends[columns] = np.maximum(around, self._ends[columns]), before[0]
        _, self._movable[columns], self._noting = before
        return around * _OUTWARD


def _of_the_others(row: Indices, terms: Floats) -> tuple[Floats, Floats]:
    """For each term, the sum of the others in its row, and what rounding is relative to.

    One that is infinite, or dwarfs the rest, cannot be taken off the total, so it is kept apart.
    """
    sizes = abs(terms)
    whole = np.bincount(row, sizes)[row]
    apart = sizes >= _DOMINANT * whole
    small = np.where(apart, 0.0, terms)
    alone = apart & (np.bincount(row, apart)[row] == 1)
    others = np.where(alone, np.bincount(row, small)[row], np.bincount(row, terms)[row] - small)
    return others, np.where(alone, np.bincount(row, abs(small))[row], whole)
