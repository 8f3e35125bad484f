"""The cells into which the cuts of all trees divide one feature's range.

Cell k holds the values above cut k − 1, up to and including cut k. The framework's threshold is
within rounding of the cut, and closes the cell on one side of it. A solver cannot tell < from ≤,
so the model keeps a continuous feature a margin from the open end of the other cell. A feature
that takes only evenly spaced values needs none.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats, Mask

# Of a feature's range. A binary may be off by 1e-6, and carries the feature that share of the way.
# Gurobi and CPLEX allow 1e-5 by default, which is the whole margin.
MARGIN = 1e-5
# In the units of each variable: twice what a solver lets a row or a bound be missed by.
LEAST_MARGIN = 2e-6
# Of a feature's range and of its size: what rounding in a solver and in the block's rows may add.
ROUNDING = 1e-10, 4e-12
_FLOAT32, _ZERO = 2.0**-23, 1e-30  # the spacing of float32, and what a framework takes for zero
MOST_PARTS = 1000  # into which the smallest coefficient is divided, in search of a common step


class FeatureCells(NamedTuple):
    """lower[k] ≤ position ≤ upper[k] in cell k, whose highest value is `sample[k]`."""

    lower: Floats
    upper: Floats
    sample: Floats


def closed_above(cuts: Floats, strict: Mask) -> Mask:
    """Whether each cut's threshold belongs to the cell above it.

    It does for a `strict` test. A cut within rounding of a whole number is there for that number,
    as are those that LightGBM puts around zero, and around the code of a category.

    >>> closed_above(np.array([-1e-35, 1e-35, 2.5, 2.75]), np.array([False, False, False, True]))
    array([ True, False, False,  True])
    """
    whole = np.round(cuts)
    is_near = abs(whole - cuts) <= np.minimum(_FLOAT32 * abs(whole), 0.25) + _ZERO
    return np.where(is_near & (~strict | (whole == 0)), whole > cuts, strict)


def continuous_cells(
    cuts: Floats,
    above: Mask,
    low: float,
    high: float,
    margin: float,
    rounding: float,
    keep_zero: bool = True,
) -> FeatureCells:
    """The position is the feature itself. It keeps `margin` from an open end of its cell, and
    `rounding` from a closed one, or else goes no farther than the cell's middle.

    >>> cuts, above = np.array([0.0, 4.0, 4.5, 9.0]), np.array([False, True, True, False])
    >>> continuous_cells(cuts, above, 0, 8, margin=0.5, rounding=0.125)[:2]
    (array([0.   , 0.5  , 4.125, 4.625]), array([0.  , 3.5 , 4.25, 8.  ]))
    """
    inside = (low <= cuts) & (cuts < high)
    cuts, above = cuts[inside], above[inside]
    starts, ends = np.append(low, np.nextafter(cuts, np.inf)), np.append(cuts, high)
    # Zero and the bounds are the values that a solver is likeliest to return exactly.
    has_zero = (starts <= 0) & (ends >= 0) & keep_zero
    middle = np.where(has_zero & (ends - starts < margin), 0, (starts + ends) / 2)
    middle[0], middle[-1] = low, high
    lower = np.minimum(np.append(low, starts[1:] + np.where(above, rounding, margin)), middle)
    upper = np.maximum(np.append(cuts - np.where(above, margin, rounding), high), middle)
    lower[has_zero & np.append(False, above) & (lower > 0)] = 0
    upper[has_zero & np.append(~above, False) & (upper < 0)] = 0
    return FeatureCells(lower, upper, ends)


def whole_cells(cuts: Floats, low: int, high: int, step: float, constant: float) -> FeatureCells:
    """The position is an integer n from `low` to `high`, and the feature is step · n + constant.

    >>> whole_cells(np.array([2.0, 2.5, 5.0]), 0, 4, step=2, constant=0)[:2]
    (array([0., 2., 3.]), array([1., 2., 4.]))
    """
    last = np.floor(np.clip((cuts - constant) / step, low - 2, high + 2))
    last += step * (last + 1) + constant <= cuts  # The division may have rounded either way.
    last -= step * last + constant > cuts
    last = np.unique(last[(low <= last) & (last < high)])
    upper = np.append(last, high)
    return FeatureCells(np.append(low, last + 1), upper, step * upper + constant)


def common_step(weights: Floats) -> float | None:
    """The largest number of which all the weights are whole multiples, if there is one."""
    smallest = float(abs(weights).min())
    ratios = weights / smallest
    fractions = [Fraction(ratio).limit_denominator(MOST_PARTS) for ratio in ratios.tolist()]
    parts = math.lcm(*(fraction.denominator for fraction in fractions))
    exact = np.allclose(ratios, np.array(fractions, dtype=float), rtol=1e-13, atol=0)
    return smallest / parts if exact and parts <= MOST_PARTS else None
