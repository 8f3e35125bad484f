"""The names of a network's inputs, and the order in which they put labelled values."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise


@dataclass(frozen=True)
class Names:
    """Where each named column, and each category of a column, lies among the flat inputs.

    A categorical column without a name goes by its number.
    """

    columns: dict[str, range] = field(default_factory=dict)
    categories: dict[str | int, dict[Hashable, int]] = field(default_factory=dict)

    def order(
        self, labels: Sequence[Hashable], sizes: Sequence[int], start: int = 0
    ) -> list[int] | None:
        """The order for entries with these labels and sizes, which fill the inputs from `start`.

        It is None if they go by position: not all are named, and those that are stand in place.
        """
        given = [range(*ends) for ends in pairwise(accumulate(sizes, initial=start))]
        span = range(start, start + sum(sizes))
        known = self._places(span)
        places = [known.get(label) or known.get(_as_exported(label), []) for label in labels]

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


def _as_exported(label: Hashable) -> Hashable:
    """skl2onnx writes the column "feed rate" as "feed_rate"."""
    return re.sub(r"[^\w+]|^(?=\d)", "_", label) if isinstance(label, str) else label
