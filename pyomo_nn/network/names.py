"""The names of a network's inputs, and the order in which they put labelled values."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Names:
    """Where each named column, and each category of a column, lies among the flat inputs.

    A categorical column without a name goes by its number. The `ignored` inputs are columns that
    a pipeline drops, which may hold anything.
    """

    columns: dict[str, range] = field(default_factory=dict)
    categories: dict[str | int, dict[Hashable, int]] = field(default_factory=dict)
    ignored: frozenset[int] = frozenset()

    def order(
        self, labels: Sequence[Hashable], sizes: Sequence[int], start: int = 0
    ) -> list[int] | None:
        """The order for entries with these labels and sizes, which fill the inputs from `start`.

        It is None if they go by position: not all are named, and those that are stand in place.
        """
        given = [range(*ends) for ends in pairwise(accumulate(sizes, initial=start))]
        span = range(start, start + sum(sizes))
        known = self._places(span)
        places = [next(filter(None, map(known.get, _spellings(label))), []) for label in labels]

        inside = [
            [place for place in options if len(place) == size and place.start in span]
            for options, size in zip(places, sizes, strict=True)
        ]
        if all(len(options) == 1 for options in inside):
            order = sorted(range(len(labels)), key=lambda k: inside[k][0].start)
            if [i for k in order for i in inside[k][0]] == list(span):
                return order
        for label, own, options in zip(labels, given, places, strict=True):
            if options and own not in options:
                raise ValueError(
                    f"the inputs are labelled {list(labels)}, but the network has {self}: only "
                    f"some names match, and {label!r} stands in another place; use the network's "
                    "names, or pass a plain list in its order"
                )
        return None

    def column(self, label: Hashable) -> str | None:
        """The column that a label names, if any."""
        options = _spellings(label)
        return next((n for n in options if isinstance(n, str) and n in self.columns), None)

    def span(self, column: str | int) -> range:
        """The inputs of a categorical column."""
        places = self.categories[column].values()
        return range(min(places), max(places) + 1)

    def features(self, size: int) -> list[range]:
        """The `size` inputs one by one, but with those of a categorical column together."""
        spans = {self.span(column).start: self.span(column) for column in self.categories}
        later = {i for span in spans.values() for i in span[1:]}
        return [spans.get(i, range(i, i + 1)) for i in range(size) if i not in later]

    def categorical(
        self, labels: Sequence[Hashable] | None, count: int, size: int
    ) -> list[str | int | None]:
        """Which categorical column each of `count` entries is, by its label or else its place."""
        features, found = self.features(size), list[str | int | None]()
        at = {self.span(column): column for column in self.categories}
        for k in range(count):
            if labels is not None and (name := self.column(labels[k])) is not None:
                found.append(name if name in self.categories else None)
            else:
                found.append(at.get(features[k]) if count == len(features) else None)
        return found

    def ignores(self, labels: Sequence[Hashable] | None, count: int, size: int) -> list[int]:
        """Which of `count` entries are ignored, by their labels or else their places."""
        if not self.ignored:
            return []
        features = self.features(size)
        starts = [span.start for span in features] if count == len(features) else range(size)
        places = dict(enumerate(starts)) if count == len(starts) else {}
        for k, name in enumerate(map(self.column, labels or [])):
            if name is not None:
                places[k] = self.columns[name].start
        return [k for k, place in places.items() if place in self.ignored]

    def indicators(self, column: str | int, value: Any) -> list[int]:
        """The inputs that say that a categorical column has this value."""
        group = self.categories[column]
        found = [int(_is_same(category, value)) for category in group]
        if sum(found) != 1:
            raise ValueError(f"column {column!r} has the categories {list(group)}, not {value!r}")
        return found

    def encode(self, x: Any, size: int) -> Any:
        """Samples with indicators in place of raw categories, and 0 in the ignored columns."""
        if not self.categories and not self.ignored:
            return x
        cells = np.array(list(x.values()) if isinstance(x, Mapping) else x, dtype=object, ndmin=1)
        cells, labels = cells.T if isinstance(x, Mapping) else cells, labels_of(x)
        if cells.ndim > 2 or (labels is not None and len(labels) != cells.shape[-1]):
            return x
        if ignored := self.ignores(labels, cells.shape[-1], size):
            cells[..., ignored] = 0
            x = cells if labels is None else dict(zip(labels, cells.T, strict=True))
        columns = self.categorical(labels, cells.shape[-1], size)
        named = any(self.column(label) in self.categories for label in labels or [])
        flat = cells.shape[-1] == size or (cells.size == size and not named)
        if set(columns) == {None} or (flat and not any(isinstance(c, str) for c in cells.flat)):
            return x
        parts = [
            np.array([[v] if column is None else self.indicators(column, v) for v in values], float)
            for column, values in zip(columns, np.atleast_2d(cells).T, strict=True)
        ]
        order = labels and self.order(labels, [part.shape[-1] for part in parts])
        numbers = np.hstack([parts[k] for k in order or range(len(parts))])
        return numbers if cells.ndim == 2 else numbers[0]

    def _places(self, span: range) -> dict[Hashable, list[range]]:
        """What each label may mean on entries that fill `span`."""
        places: dict[Hashable, list[range]] = defaultdict(list)
        for name, place in self.columns.items():
            places[name].append(place)
        groups = [list(group.values()) for group in self.categories.values()]
        has_indicators = any(i in span for group in groups for i in group)
        for column, group in self.categories.items():
            is_the_group = list(group.values()) == list(span)
            for category, i in group.items():
                labels: list[Hashable] = [f"{column}_{category}"] if column in self.columns else []
                # Anywhere else, an index such as 0, 1, 2 only counts, whatever the categories are.
                if is_the_group or (has_indicators and isinstance(category, str)):
                    labels.append(category)
                for label in labels:
                    places[label].append(range(i, i + 1))
        return places

    def __str__(self) -> str:
        parts = [f"the columns {list(self.columns)}"] if self.columns else []
        for column, group in self.categories.items():
            parts.append(f"the categories {list(group)} of column {column!r}")
        return " and ".join(parts)


def labels_of(table: object) -> list[Hashable] | None:
    """The keys of a dict, the columns of a data frame, or the index of a Series."""
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(type(table), "__array__"):
        for axis in ("columns", "index"):
            if hasattr(type(table), axis):
                return list(getattr(table, axis))
    return None


def _is_same(category: Hashable, value: Any) -> bool:
    """An encoder may have NaN among its categories."""
    if isinstance(category, float) and isinstance(value, float) and np.isnan(category):
        return bool(np.isnan(value))
    return isinstance(value, Hashable) and value in {category}


def _spellings(label: Hashable) -> list[Hashable]:
    """LightGBM writes the column "feed (t/h)" as "feed_(t/h)", and skl2onnx as "feed__t_h_"."""
    if not isinstance(label, str):
        return [label]
    return [label, label.replace(" ", "_"), re.sub(r"[^\w+]|^(?=\d)", "_", label)]
