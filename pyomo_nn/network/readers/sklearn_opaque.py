"""A transformer that cannot be read, and is run as it is on columns that are constants."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.layers import Opaque
from pyomo_nn.network.readers.features import Features, as_features
from pyomo_nn.network.readers.predictions import as_rows, as_table, quietly
from pyomo_nn.network.readers.registry import Unsupported
from pyomo_nn.network.tracing.tensor import Value


def opaque(step: Any, x: Value, refusal: Unsupported) -> Value:
    """The `refusal` comes once a block gives the step a variable, or now if it does not run."""
    x = as_features(x)
    run = _Run(copy.deepcopy(step), x.sparse)  # The user may fit theirs again.
    # Small positive numbers are in the domain of most functions, and whole ones of most codes.
    for rows in (np.linspace(0.2, 0.8, 2 * x.size).reshape(2, -1), np.ones((2, x.size))):
        try:
            output = run.transform(rows)
            together, alone = as_rows(output, 2), as_rows(run.transform(rows[:1]), 1)
        except Exception:  # It is the user's code.
            continue
        if not np.allclose(together[:1], alone, equal_nan=True):
            raise ValueError(f"{refusal}; and what it makes of a row depends on the other rows")
        layer = Opaque(run, x.size, alone.size, str(refusal))
        return Features(x._through("opaque", layer), sparse.issparse(output))
    raise ValueError(f"{refusal}; nor does it run on a row of numbers")


@dataclass(frozen=True)
class _Run:
    step: Any
    is_sparse: bool

    def transform(self, rows: Floats) -> Any:
        names = list(getattr(self.step, "feature_names_in_", ()))
        with quietly():
            table = sparse.csr_matrix(rows) if self.is_sparse else as_table(list(rows.T), names, {})
            return self.step.transform(table)

    def __call__(self, rows: Floats) -> Floats:
        return as_rows(self.transform(rows), len(rows))
