"""What the transformation of a disjunct adds to a variable in it: copies, guards and bounds."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nn._arrays import Indices, Mask
from pyomo_nn.transformations.reading.model import Compiled
from pyomo_nn.transformations.record import Record


class Copies:
    """Their rows stand for none of the user's. They join the columns in them into groups."""

    def __init__(self, compiled: Compiled, records: Sequence[Record]) -> None:
        added = {id(row) for record in records for row, sources in record.rows if not sources}
        self.rows = np.flatnonzero([id(row) in added for row in compiled.constraints])
        program = compiled.program
        continuous = sparse.diags_array(1.0 * ~program.integer)
        self._pattern = sparse.csr_array(abs(program.matrix[self.rows]) @ continuous)
        self._pattern.eliminate_zeros()
        self._group = connected_components(self._pattern.T @ self._pattern, directed=False)[1]

    def of(self, columns: Mask | Indices) -> Mask:
        """The groups of these columns."""
        return np.isin(self._group, self._group[columns])

    def rows_of(self, columns: Indices) -> Indices:
        return self.rows[self._pattern @ self.of(columns) > 0]
