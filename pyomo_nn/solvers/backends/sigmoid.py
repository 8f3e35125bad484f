"""σ(t) = 1 / (1 + e⁻ᵗ) for SCIP, and with it tanh t = 2σ(2t) − 1."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscipopt import exp
from scipy.special import expit

_LARGEST_EXPONENT = 10.0
_SLOPES = np.array([0.01, 0.04, 0.09, 0.15, 0.2, 0.24])


def sigmoid(t: Any, lower: float, upper: float) -> Any:
    """A form in which no exponential grows large for t in this range.

    For a wide range it is σ(max(t, 0)) − σ(max(−t, 0)) + ½.
    """
    if lower >= -_LARGEST_EXPONENT:
        return (1 + exp(-t)) ** -1
    if upper <= _LARGEST_EXPONENT:
        return 1 - (1 + exp(t)) ** -1
    return (1 + exp(-(abs(t) + t) / 2)) ** -1 - (1 + exp(-(abs(t) - t) / 2)) ** -1 + 0.5


def envelope(lower: float, upper: float) -> Iterator[tuple[float, float, float]]:
    """Rows sign · σ(t) − slope · t ≤ side that hold on the range, and touch the curve.

    For a slope s, σ(t) − s·t is extreme at an end of the range, or where σ(1 − σ) = s.
    """
    if not 0 < upper - lower < math.inf:
        return
    chord = (expit(upper) - expit(lower)) / (upper - lower)
    for slope in [chord, *_SLOPES.tolist()]:
        if slope < 1e-4:
            continue
        level = 2 * math.atanh(math.sqrt(max(1 - 4 * slope, 0)))
        t = np.clip([lower, -level, level, upper], lower, upper)
        for sign in (1.0, -1.0):
            values = sign * (expit(t) - slope * t)
            if slope == chord or lower < t[values.argmax()] < upper:
                yield sign, sign * slope, float(values.max()) + 1e-9
