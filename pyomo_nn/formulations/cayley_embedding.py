"""The Cayley embedding in extended form (Proposition 2)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.polyhedra import Domain, LinearDisjunction, Rows, rounding


@dataclass(frozen=True, eq=False)
class Extended:
    """Rows over (x, z, copies): matrix · v ≤ 0, or = 0 where `equal`.

    Row i belongs to `disjunct[i]`, and restates its row `origin[i]` (-1: the domain).
    Copy j is the share of variable `copy_of[j]` that falls to disjunct `copy_in[j]`.
    `shares` gives, in rows over the same columns, each share that was `wanted`.
    """

    matrix: sparse.csr_array
    equal: Mask
    disjunct: Indices
    origin: Indices
    copy_of: Indices
    copy_in: Indices
    shares: sparse.csr_array | None = None

    def copy_bounds(self, domain: Domain) -> tuple[Floats, Floats]:
        return np.minimum(domain.lower, 0)[self.copy_of], np.maximum(domain.upper, 0)[self.copy_of]


def cayley_rows(disjunction: LinearDisjunction, wanted: Mask | None = None) -> Extended:
    """x = Σₖ xᵏ, with each xᵏ in zₖ times disjunct k:

        Aᵏ xᵏ ≤ bᵏ zₖ   and   L zₖ ≤ xᵏ ≤ U zₖ.

    This is ideal. One copy of each variable is substituted out, as x minus the others. The
    disjuncts that do not mention a variable share that one, and a disjunct that pins a variable
    to a value c needs none: there it is c·zₖ.

    `wanted[k, j]` asks for xᵏⱼ, as disjunct k has further rows that mention it.
    """
    domain, count = disjunction.domain, len(disjunction.disjuncts)
    size = domain.size
    everywhere = domain.rows + domain.simplex_rows()
    systems = [rows + everywhere for rows in disjunction.disjuncts]
    mentioned = np.array([rows.matrix.any(axis=0) for rows in systems])
    mentioned = mentioned if wanted is None else mentioned | wanted
    pins = np.array([_pinned_values(rows, domain) for rows in systems])
    free = np.isnan(pins) & mentioned
    last_free = count - 1 - free[::-1].argmax(axis=0)
    takes_rest = np.where(mentioned.all(axis=0), np.arange(count)[:, None] == last_free, ~mentioned)
    pins = np.where(takes_rest, 0, np.nan_to_num(pins))
    copy_in, copy_of = np.nonzero(free & ~takes_rest)
    has_share = free | takes_rest

    # First over (rest, z, copies), where a variable's rest is the copy that is substituted out.
    place = np.tile(np.arange(size), (count, 1))
    place[copy_in, copy_of] = size + count + np.arange(len(copy_of))
    terms = _Terms(size + count + len(copy_of))
    for k, rows in enumerate(systems):
        equal = rows.lower == rows.upper
        matrix, bound, origin = Rows(
            rows.matrix, np.where(equal, -np.inf, rows.lower), rows.upper
        ).one_sided()
        stated = np.where(origin < len(disjunction.disjuncts[k]), origin, -1)
        number = terms.new_rows(k, equal[origin], stated)
        row, column = np.nonzero(matrix * has_share[k])
        terms.add(number[row], place[k, column], matrix[row, column])
        terms.add(number, size + k, -_moved(bound, matrix @ pins[k], abs(matrix) @ abs(pins[k])))

        own = np.flatnonzero(mentioned[k])
        shared = has_share[k, own]
        for sign, bounds in ((1, domain.upper), (-1, domain.lower)):
            number = terms.new_box_rows(k, len(own))
            terms.add(number[shared], place[k, own[shared]], sign)
            terms.add(
                number, size + k, -sign * _moved(bounds[own], pins[k, own], abs(pins[k, own]))
            )

    idle = np.flatnonzero(mentioned.any(axis=0) & ~mentioned.all(axis=0))
    silent, row = np.nonzero(~mentioned[:, idle])
    for sign, bounds in ((1, domain.upper), (-1, domain.lower)):
        number = terms.new_box_rows(mentioned[:, idle].argmin(axis=0), len(idle))
        terms.add(number, idle, sign)
        terms.add(number[row], size + silent, -sign * bounds[idle[row]])

    without_rests, shares = _without_rests(pins, copy_of), None
    if wanted is not None:
        owner, column = np.nonzero(wanted)
        is_free = has_share[owner, column]
        source = np.where(is_free, place[owner, column], size + owner)
        shares = without_rests[source] * np.where(is_free, 1, pins[owner, column])[:, None]
        shares = sparse.csr_array(shares)
    stacked = terms.matrix() @ without_rests
    stacked.eliminate_zeros()
    stacked.sort_indices()
    equal, disjunct, origin = map(np.concatenate, zip(*terms.labels, strict=True))
    kept = np.flatnonzero(_says_something(stacked, equal, domain, copy_of, count))
    labels = equal[kept], disjunct[kept], origin[kept]
    return Extended(stacked[kept], *labels, copy_of, copy_in, shares)


def flattened(disjunction: LinearDisjunction) -> LinearDisjunction:
    """Put each nested disjunction's Cayley embedding into its parent, in further columns."""
    for inner in disjunction.nested:
        flat = flattened(inner.disjunction)
        extended = cayley_rows(flat)
        domain, known = disjunction.domain, inner.disjunction.domain.size
        copy_lower, copy_upper = extended.copy_bounds(flat.domain)
        lower = np.concatenate([domain.lower, flat.domain.lower[known:], copy_lower])
        upper = np.concatenate([domain.upper, flat.domain.upper[known:], copy_upper])
        width, old = len(lower), np.arange(domain.size)
        hidden, copies = np.split(np.arange(domain.size, width), [flat.domain.size - known])
        columns = np.concatenate([inner.columns[:known], hidden, inner.columns[known:], copies])

        zeros = np.zeros(len(extended.equal))
        added = Rows(extended.matrix.toarray(), np.where(extended.equal, 0, -np.inf), zeros)
        disjuncts = [rows.placed(old, width) for rows in disjunction.disjuncts]
        disjuncts[inner.parent] += added.placed(columns, width)
        wider = Domain(lower, upper, domain.simplices, domain.rows.placed(old, width))
        disjunction = LinearDisjunction(wider, tuple(disjuncts))
    return disjunction


def _pinned_values(rows: Rows, domain: Domain) -> Floats:
    """The value of each variable that has only one in this disjunct; NaN for the others."""
    constant = (domain.lower == domain.upper) & rows.matrix.any(axis=0)
    values = np.where(constant, domain.lower, np.nan)
    pinning = (rows.lower == rows.upper) & ((rows.matrix != 0).sum(axis=1) == 1)
    row, column = np.nonzero(rows.matrix * pinning[:, None])
    values[column] = rows.upper[row] / rows.matrix[row, column]
    return values


class _Terms:
    """A sparse matrix in the making, with (is equality, disjunct, origin) for each row."""

    def __init__(self, width: int) -> None:
        self.labels: list[tuple[Mask, Indices, Indices]] = []
        self._terms: list[tuple[Any, Any, Any]] = []
        self._height, self._width = 0, width

    def new_rows(self, disjunct: Indices | int, equal: Mask, origin: Indices) -> Indices:
        self.labels.append((equal, np.full(len(equal), disjunct), origin))
        self._height += len(equal)
        return np.arange(self._height - len(equal), self._height)

    def new_box_rows(self, disjunct: Indices | int, count: int) -> Indices:
        return self.new_rows(disjunct, np.zeros(count, dtype=bool), np.full(count, -1))

    def add(self, rows: Indices, columns: Indices | int, values: Floats | float) -> None:
        self._terms.append((rows, np.full(len(rows), columns), np.full(len(rows), values, float)))

    def matrix(self) -> sparse.csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._terms, strict=True))
        return sparse.csr_array((values, (rows, columns)), (self._height, self._width))


def _moved(bound: Floats, pinned: Floats, size: Floats) -> Floats:
    """A bound less the pinned terms. A remainder of 1e-17 would turn into a row that forbids z."""
    return np.where(abs(bound - pinned) <= rounding(size), 0, bound - pinned)


def _without_rests(pins: Floats, copy_of: Indices) -> sparse.csr_array:
    """(rest, z, copies) in terms of (x, z, copies): rest = x − Σₖ pinsᵏ·zₖ − the other copies."""
    count, size = pins.shape
    everything = np.arange(size + count + len(copy_of))
    k, pinned = np.nonzero(pins)
    rows = np.concatenate([everything, pinned, copy_of])
    columns = np.concatenate([everything, size + k, everything[size + count :]])
    values = np.concatenate([np.ones(len(everything)), -pins[k, pinned], -np.ones(len(copy_of))])
    return sparse.csr_array((values, (rows, columns)), (len(everything), len(everything)))


def _says_something(
    matrix: sparse.csr_array, equal: Mask, domain: Domain, copy_of: Indices, count: int
) -> Mask:
    """False for a row that is empty, or only repeats the sign of a z or of a copy."""
    none = np.zeros(domain.size, dtype=bool)
    never_negative = np.concatenate([none, np.ones(count, bool), domain.lower[copy_of] >= 0])
    never_positive = np.concatenate([none, np.zeros(count, bool), domain.upper[copy_of] <= 0])
    lengths = np.diff(matrix.indptr)
    single = np.flatnonzero((lengths == 1) & ~equal)
    column, value = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    useful = lengths > 0
    useful[single] = ~np.where(value < 0, never_negative[column], never_positive[column])
    return useful
