"""Give a long sum that several rows share a column of its own.

The two big-M rows of a neuron both spell out y − w·x. With r = y − w·x stated once, the LP has
half the non-zeros. Solvers do not make this change themselves, as it adds a column.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Mask
from pyomo_nn.programs.program import Program

_LONG = 8


def shorten(program: Program, indicators: Mask) -> tuple[Program, sparse.csr_array]:
    """Merge the rows that are equal up to sign, apart from their terms in `indicators`.

    Returns an equivalent program, and the matrix that gives its new columns from the old ones.
    """
    matrix, (height, width) = program.matrix, program.matrix.shape
    bodies = sparse.csr_array(matrix @ sparse.diags_array((~indicators).astype(float)))
    bodies.eliminate_zeros()
    bodies.sort_indices()
    # Equal rows have equal products with a random vector. Each match is then checked in full.
    fingerprint = bodies @ np.random.default_rng(0).uniform(1, 2, width)
    rows = np.flatnonzero((np.diff(bodies.indptr) > _LONG) & (fingerprint != 0))
    _, first, group = np.unique(abs(fingerprint[rows]), return_index=True, return_inverse=True)
    leader = rows[first[group]]
    sign = np.sign(fingerprint[rows]) * np.sign(fingerprint[leader])
    same = abs(bodies[rows] - sparse.diags_array(sign) @ bodies[leader]).sum(axis=1) == 0
    shared = same & (np.bincount(group, same)[group] > 1)
    leaders, column = np.unique(leader[shared], return_inverse=True)
    count, sums = len(leaders), bodies[leaders]
    if not count:
        return program, sums

    uses = sparse.csr_array((sign[shared], (rows[shared], column)), shape=(height, count))
    blocks = [[matrix - uses @ sums, uses], [sums, -sparse.eye_array(count)]]
    zeros, free = np.zeros(count), np.full(count, np.inf)
    shortened = replace(
        program.with_columns(-free, free),
        matrix=sparse.block_array(blocks, format="csr"),
        row_lower=np.concatenate([program.row_lower, zeros]),
        row_upper=np.concatenate([program.row_upper, zeros]),
    )
    return shortened, sums
