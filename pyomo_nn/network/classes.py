"""A classifier's label as a disjunction over its largest score.

    [score[k] − score[j] ≥ margin, for every other j]   for one label k

A solver cannot tell > from ≥, and may miss an equality by its tolerance. So a label leads by a
margin, unless it wins the tie and the scores move in steps.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Reference, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.param import ScalarParam
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn.network.graph import INPUT
from pyomo_nn.network.labels import Labels
from pyomo_nn.network.trees.cells import MARGIN
from pyomo_nn.network.trees.ensemble import Trees

_FLOAT32 = 2.0**-20  # of a score: a few roundings of a framework that computes in float32


def add_classes(block: BlockData, labels: Labels) -> None:
    """Add `is_class`, and the sub-block `label` with its disjunction, as yet without rows."""
    names = list(labels.names)
    label = block.label = Block(concrete=True)
    label._labels = labels
    label.largest = Disjunct(names)
    label.choice = Disjunction(expr=list(label.largest.values()))
    label.help, label.nudge = Var(names, bounds=(0, 2 * MARGIN)), Var(names)
    for k, name in enumerate(names):
        label.add_component(f"room{k}", room := HeadStart(k))
        label.nudge[name].bounds = 0, room
        label.largest[name].leads = Constraint([j for j in names if j != name])
    label.limit = Constraint(names, rule={k: label.help[k] <= label.nudge[k] for k in names})
    block.is_class = Reference({k: d.binary_indicator_var for k, d in label.largest.items()})


def write_classes(block: BlockData) -> None:
    """The rows, in units in which the margin is `MARGIN`."""
    label, embedding = block.label, block._embedding
    bounds = embedding.bounds[embedding.predictor._output]
    if not np.isfinite(bounds).all():
        raise ValueError(f"classify=True needs bounds: {block._given.missing_bound()}")
    size = float(bounds.reach.max())
    unit = max(float((bounds.upper - bounds.lower).max()), _FLOAT32 * size / MARGIN) or 1.0
    labels, in_steps = label._labels, _moves_in_steps(block)
    scores = labels.scores(list(block.outputs.values()))
    for k, name in enumerate(labels.names):
        for j, rival in enumerate(labels.names):
            if j != k:
                lead = (scores[k] - scores[j]) / unit + label.help[name]
                margin = 0 if in_steps and labels.wins_a_tie(k, j) else MARGIN
                label.largest[name].leads[rival] = lead >= margin


def _moves_in_steps(block: BlockData) -> bool:
    """Whether the outputs take finitely many values, so that ties are more than a boundary."""
    given = block._given
    steps = {INPUT: bool((given.whole_columns() | ~given.domain.box.varies).all())}
    for name, layer, sources in block._embedding.predictor._steps():
        is_flat = isinstance(layer, Trees) and not layer.slopes.nnz
        steps[name] = is_flat or all(steps[source] for source in sources)
    return steps[block._embedding.predictor._output]


class HeadStart(ScalarParam):
    """Twice the margin for the true label of inputs that are all fixed, and otherwise zero.

    So those have their label even within the margin. Like `Room`, it is only for bounds.
    """

    def __init__(self, place: int) -> None:
        super().__init__(initialize=0.0, mutable=True)
        self._place = place

    def __call__(self, exception: bool = True) -> float:
        label = self.parent_block()
        block = label.parent_block()
        columns = np.array([_only_value(each) for each in block._given.columns], dtype=float)
        if np.isnan(columns).any():
            return 0.0
        outputs = block._network(block._given.map.forward(columns))
        return 2 * MARGIN * (label._labels.winner(outputs) == self._place)


def _only_value(column: Any) -> float | None:
    if is_fixed(column):
        return value(column, exception=False)
    lower, upper = getattr(column, "bounds", (None, None))
    return lower if lower == upper else None
