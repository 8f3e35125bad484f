"""Which label a classifier gives for its scores."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Smooth
from pyomo_nn.programs.tolerances import ROUNDING

FIRST, LAST, UNKNOWN = 1, -1, 0  # the label that wins a tie


@dataclass(frozen=True)
class Labels:
    """The largest score wins. A `threshold` is the first score of two, beside the one output."""

    names: Sequence[Hashable]
    threshold: float | None = None
    ties: int = FIRST

    def scores(self, outputs: Sequence[Any]) -> list[Any]:
        return list(outputs) if self.threshold is None else [self.threshold, *outputs]

    def wins_a_tie(self, k: int, rival: int) -> bool:
        return (rival - k) * self.ties > 0

    def winner(self, outputs: Floats) -> int:
        """Its place among the names. Scores that differ by rounding alone are tied."""
        scores = np.array(self.scores(outputs.tolist()))
        tied = np.flatnonzero(scores >= scores.max() - ROUNDING * abs(scores).max())
        return int(tied[-1 if self.ties == LAST else 0])


def labels_of_network(net: Network) -> Labels:
    """Those that `load` found. Failing that, the outputs' names or numbers."""
    facts = net.graph.graph
    if "no_labels" in facts:
        raise ValueError(f"classify=True needs one label for each sample, but {facts['no_labels']}")
    ties = facts.get("ties", FIRST)
    if net.output_size > 1:
        names = net.output_names or []
        return Labels(
            names if len(names) == net.output_size else range(net.output_size), None, ties
        )
    last = net._layer(net._output)
    is_probability = isinstance(last, Smooth) and last.curve.name == "sigmoid"
    return Labels(facts.get("classes", (0, 1)), 0.5 * is_probability, ties)
