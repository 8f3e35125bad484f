"""Summaries of run times. A run that did not solve its instance has the time `inf`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike


def shifted_geometric_mean(values: ArrayLike, shift: float = 1.0) -> float:
    """(Π (v + shift))^(1/n) − shift. The shift keeps tiny values from deciding the mean.

    >>> round(shifted_geometric_mean([1, 7]), 9)
    3.0
    """
    shifted = np.asarray(values, dtype=float) + shift
    if not shifted.size or not (shifted > 0).all():
        raise ValueError("a shifted geometric mean needs values, each above minus the shift")
    return float(np.exp(np.log(shifted).mean()) - shift)


def wins(seconds: Mapping[str, ArrayLike]) -> dict[str, int]:
    """On how many instances each method was the fastest. A tie counts for all who share it.

    >>> wins({"a": [1, 5, np.inf], "b": [2, 5, np.inf]})
    {'a': 2, 'b': 1}
    """
    if len({np.shape(times) for times in seconds.values()}) != 1:
        raise ValueError("every method needs one time for each instance")
    times = np.array(list(seconds.values()), dtype=float)
    fastest = np.isfinite(times) & (times == np.fmin.reduce(times))
    return dict(zip(seconds, fastest.sum(axis=1).tolist(), strict=True))
