"""Which columns of a LightGBM model had pandas categories.

It keeps their lists in the columns' order, but not the columns. An ordered category is split as a
number, and a column of plain codes may be split as a category, so the values seen must tell.
"""

from __future__ import annotations

from collections.abc import Sequence, Sized

import numpy as np

from pyomo_nn._arrays import Floats, Mask


def category_columns(lists: Sequence[Sized], ranges: Floats, categorical: Mask) -> list[int]:
    """The column of each list, from each column's least and greatest value, and how it is split.

    >>> category_columns(["abc"], np.array([[0, 1], [0, 2], [1, 3]]), np.array([0, 0, 1]) == 1)
    [1]
    """
    (low, high), counts = ranges.T, np.array([[len(each)] for each in lists])
    possible = (ranges % 1 == 0).all(axis=1) & ((low >= 0) | categorical) & (high < counts)
    # By default all categorical columns have lists. After those, a column with all the codes.
    fits = np.where(categorical, len(lists) + 1, (low == 0) & (high == counts - 1))
    places = _only_best_places(np.where(possible, fits, -np.inf))
    if places is None:
        raise ValueError(
            "the LightGBM model does not record which of its columns had pandas categories; "
            "train it with just those as categorical_feature, or put an encoder before it"
        )
    return places


def _only_best_places(fits: Floats) -> list[int] | None:
    """Ascending columns, one for each row, with the greatest sum of `fits`, if no others tie."""
    # best[k, j] is for the first k rows in the first j columns, and ways[k, j] counts the ties.
    best = np.full(np.add(fits.shape, 1), -np.inf)
    ways = np.zeros(best.shape)
    best[0], ways[0] = 0, 1
    for (k, j), fit in np.ndenumerate(fits):
        skip, take = best[k + 1, j], best[k, j] + fit
        best[k + 1, j + 1] = max(skip, take)
        ways[k + 1, j + 1] = (skip >= take) * ways[k + 1, j] + (take >= skip) * ways[k, j]
    if best[-1, -1] == -np.inf or ways[-1, -1] > 1:
        return None
    places = [fits.shape[1]]
    for row in best[:0:-1]:
        places.append(int(row[: places[-1] + 1].argmax()) - 1)
    return places[:0:-1]
