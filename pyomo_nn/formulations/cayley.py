"""The Cayley embedding in extended form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.formulations.polyhedra import ROUNDING, Domain, LinearDisjunction, Rows


@dataclass(frozen=True, eq=False)
class Extended:
    """Rows over (x, z, copies): matrix · v ≤ 0, or = 0 where `equal`.

    Row i belongs to `disjunct[i]`, and restates its row `origin[i]` (-1: the domain).
    Copy j is the share of variable `copy_of[j]` that falls to disjunct `copy_in[j]`.
    """

    matrix: sparse.csr_array
    equal: Mask
    disjunct: Indices
    origin: Indices
    copy_of: Indices
    copy_in: Indices

    def copy_bounds(self, domain: Domain) -> tuple[Floats, Floats]:
        return np.minimum(domain.lower, 0)[self.copy_of], np.maximum(domain.upper, 0)[self.copy_of]


def cayley_rows(disjunction: LinearDisjunction) -> Extended:
    """x = Σₖ xᵏ, with each xᵏ in zₖ times disjunct k:

        Aᵏ xᵏ ≤ bᵏ zₖ   and   L zₖ ≤ xᵏ ≤ U zₖ.

    This is ideal. One copy of each variable is substituted out, as x minus the others. The
    disjuncts that do not mention a variable share that one, and a disjunct that pins a variable
    to a value c needs none: there it is c·zₖ.
    """
    domain, count = disjunction.domain, len(disjunction.disjuncts)
    size = domain.size
    shared = domain.rows + domain.simplex_rows()
    systems = [rows + shared for rows in disjunction.disjuncts]
    mentioned = np.array([rows.matrix.any(axis=0) for rows in systems])
    pins = np.array([_pinned_values(rows, domain) for rows in systems])
    free = np.isnan(pins) & mentioned
    last_free = count - 1 - free[::-1].argmax(axis=0)
    takes_rest = np.where(mentioned.all(axis=0), np.arange(count)[:, None] == last_free, ~mentioned)
    pins = np.where(takes_rest, 0, np.nan_to_num(pins))
    copy_in, copy_of = np.nonzero(free & ~takes_rest)

    width = size + count + len(copy_of)
    x, z, copies = (
        sparse.eye_array(height, width, k=start, format="csr")
        for height, start in ((size, 0), (count, size), (len(copy_of), size + count))
    )
    identity = sparse.eye_array(size, format="csr")
    rest = x - sparse.csr_array(pins.T) @ z - identity[:, copy_of] @ copies

    blocks, equal, disjunct, origin = [], [], [], []
    for k, rows in enumerate(systems):
        matrix, bound, is_equal, came_from = _homogeneous(rows, domain, mentioned[k], pins[k])
        share = identity[:, copy_of[copy_in == k]] @ copies[copy_in == k]
        share += sparse.diags_array(takes_rest[k].astype(float)) @ rest
        blocks.append(matrix @ share - sparse.csr_array(bound[:, None]) @ z[[k]])
        equal.append(is_equal)
        disjunct.append(np.full(len(bound), k))
        origin.append(np.where(came_from < len(disjunction.disjuncts[k]), came_from, -1))

    idle = np.flatnonzero(mentioned.any(axis=0) & ~mentioned.all(axis=0))
    for sign, bound in ((1, domain.upper), (-1, domain.lower)):
        blocks.append(sign * (rest[idle] - sparse.csr_array((~mentioned * bound).T[idle]) @ z))
        equal.append(np.zeros(len(idle), dtype=bool))
        disjunct.append(mentioned[:, idle].argmin(axis=0))
        origin.append(np.full(len(idle), -1))

    stacked, equalities = sparse.vstack(blocks, format="csr"), np.concatenate(equal)
    stacked.eliminate_zeros()
    kept = np.flatnonzero(_says_something(stacked, equalities, domain, copy_of, count))
    disjuncts, origins = np.concatenate(disjunct)[kept], np.concatenate(origin)[kept]
    return Extended(stacked[kept], equalities[kept], disjuncts, origins, copy_of, copy_in)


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


def _homogeneous(
    rows: Rows, domain: Domain, mentioned: Mask, pins: Floats
) -> tuple[sparse.csr_array, Floats, Mask, Indices]:
    """Rows and box as A·x ≤ b (or = b), the pins moved into b: A, b, which are equal, origins."""
    equal = rows.lower == rows.upper
    own, bound, origin = Rows(
        rows.matrix, np.where(equal, -np.inf, rows.lower), rows.upper
    ).one_sided()
    box = sparse.eye_array(domain.size, format="csr")[mentioned]
    matrix = sparse.vstack([sparse.csr_array(own), box, -box], format="csr")
    bound = np.concatenate([bound, domain.upper[mentioned], -domain.lower[mentioned]])
    moved = bound - matrix @ pins
    moved[abs(moved) <= ROUNDING * (abs(matrix) @ abs(pins))] = 0  # or 1e-17·z = 0 would forbid z
    sides = 2 * box.shape[0]
    is_equal = np.concatenate([equal[origin], np.zeros(sides, dtype=bool)])
    return matrix, moved, is_equal, np.concatenate([origin, np.full(sides, -1)])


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
