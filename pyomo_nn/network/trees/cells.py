"""The cells into which the cuts of all trees divide one feature's range.

Cell k holds the values above cut k − 1, up to and including cut k. A solver cannot tell < from ≤,
so the model keeps a continuous feature a margin inside its cell. A feature that takes only evenly
spaced values needs none.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats

# Of a feature's range. A binary may be off by 1e-6, and carries the feature that share of the way.
MARGIN = 1e-5
# In the units of each variable: twice what a solver lets a row or a bound be missed by.
LEAST_MARGIN = 2e-6
MOST_PARTS = 1000  # into which the smallest coefficient is divided, in search of a common step


class Cells(NamedTuple):
    """lower[k] ≤ position ≤ upper[k] in cell k, whose highest value is `sample[k]`."""

    lower: Floats
    upper: Floats
    sample: Floats


def continuous_cells(cuts: Floats, low: float, high: float, margin: float) -> Cells:
    """The position is the feature itself. A cell with no room for its margins keeps one point.

    >>> continuous_cells(np.array([0.0, 4.0, 4.5, 9.0]), 0, 8, margin=0.5)[:2]
    (array([0.  , 0.5 , 4.25, 5.  ]), array([0.  , 3.5 , 4.25, 8.  ]))
    """
    cuts = cuts[(low <= cuts) & (cuts < high)]
    starts, ends = np.append(low, np.nextafter(cuts, np.inf)), np.append(cuts, high)
    lower, upper = np.append(low, cuts + margin), np.append(cuts - margin, high)
    # Zero and the bounds are the values that a solver is likeliest to return exactly.
    point = np.where((starts <= 0) & (ends >= 0), 0, (starts + ends) / 2)
    point[0], point[-1] = low, high
    thin = lower > upper
    return Cells(np.where(thin, point, lower), np.where(thin, point, upper), ends)


def whole_cells(cuts: Floats, low: int, high: int, step: float, constant: float) -> Cells:
    """The position is an integer n from `low` to `high`, and the feature is step · n + constant.

    >>> whole_cells(np.array([2.0, 2.5, 5.0]), 0, 4, step=2, constant=0)[:2]
    (array([0., 2., 3.]), array([1., 2., 4.]))
    """
    last = np.floor(np.clip((cuts - constant) / step, low - 2, high + 2))
    last += step * (last + 1) + constant <= cuts  # The division may have rounded either way.
    last -= step * last + constant > cuts
    last = np.unique(last[(low <= last) & (last < high)])
    upper = np.append(last, high)
    return Cells(np.append(low, last + 1), upper, step * upper + constant)


def common_step(weights: Floats) -> float | None:
    """The largest number of which all the weights are whole multiples, if there is one."""
    smallest = float(abs(weights).min())
    ratios = weights / smallest
    fractions = [Fraction(ratio).limit_denominator(MOST_PARTS) for ratio in ratios.tolist()]
    parts = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = np.allclose(ratios, np.array(fractions, dtype=float), rtol=1e-13, atol=0)
    return smallest / parts if exact and parts <= MOST_PARTS else None
