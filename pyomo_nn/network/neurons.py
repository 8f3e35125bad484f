"""Unstable neurons as Pyomo disjunctions, with one disjunct for each piece within reach.

The pre-activation has no variable. It is the named Expression `f[i]`, built once and shared by
every row that mentions it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._arrays import Indices
from pyomo_nn._progress import progress
from pyomo_nn.network.inherit import inherit
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier
from pyomo_nn.network.pieces import Interval, contenders, segments
from pyomo_nn.network.units import Units


def expressions(values: Affine, rows: Indices, variables: Sequence[VarData]) -> dict[int, Any]:
    """These rows of an affine map of `variables`, as Pyomo expressions."""
    weight, result = values.weight, {}
    for i in rows.tolist():
        span = slice(weight.indptr[i], weight.indptr[i + 1])
        columns = map(variables.__getitem__, weight.indices[span].tolist())
        pairs = zip(weight.data[span].tolist(), columns, strict=True)
        terms = list(map(MonomialTermExpression, pairs))
        constant = float(values.bias[i])
        if not terms:
            result[i] = constant
        else:
            result[i] = LinearExpression([*terms, constant] if constant else terms)
    return result


def write_segments(
    block: BlockData,
    layer: Rectifier | Clip,
    x: Interval,
    y: dict[int, VarData],
    units: Units,
    before: BlockData | None,
) -> None:
    """[y = slope · f + intercept, start ≤ f ≤ end] for one of the segments, in y's `units`."""
    pieces, neurons = segments(layer, x), np.array(list(y))
    reachable, knots = pieces.reachable[:, neurons], pieces.knots.tolist()
    choices: dict[int, list[DisjunctData]] = {i: [] for i in y}
    for k, name in enumerate(pieces.names):
        disjuncts = Disjunct(neurons[reachable[k]].tolist())
        block.add_component(name, disjuncts)
        inherit(disjuncts, before)
        slopes, intercepts = pieces.slopes[k].tolist(), pieces.intercepts[k].tolist()
        for i, disjunct in progress(disjuncts.items(), f"writing {disjuncts.name}", len(disjuncts)):
            piece = slopes[i] * block.f[i] + intercepts[i] if slopes[i] else intercepts[i]
            disjunct.output = Constraint(expr=y[i] == units.measure(i, piece))
            # The bounds of a ReLU's y already say that 0 ≤ f ≤ u when it is on.
            if not (name == "on" and block.y[i].lb == 0 and pieces.slopes[0, i] == 0):
                parts = knots[k][i], block.f[i], knots[k + 1][i]
                disjunct.range = Constraint(expr=tuple(units.measure(i, part) for part in parts))
            choices[i].append(disjunct)
    block.choice = Disjunction(list(choices))
    for i, options in choices.items():
        block.choice[i] = options


def write_maximum(
    block: BlockData,
    layer: Maximum,
    x: Interval,
    y: dict[int, VarData],
    units: Units,
    before: BlockData | None,
) -> None:
    """[y = f[k], y ≥ f[j] for the other contenders j] for one contender k, in y's `units`."""
    live = contenders(layer, x)
    rivals = {i: layer.windows[i, live[i]].tolist() for i in y}
    block.largest = Disjunct([(i, k) for i, entries in rivals.items() for k in entries])
    inherit(block.largest, before)
    block.choice = Disjunction(list(rivals))
    for i, entries in progress(rivals.items(), f"writing {block.name}"):
        f = {k: units.measure(i, block.f[k]) for k in entries}
        for k in entries:
            disjunct = block.largest[i, k]
            disjunct.output = Constraint(expr=y[i] == f[k])
            others = {j: y[i] >= f[j] for j in entries if j != k}
            disjunct.above = Constraint(list(others), rule=others)
        block.choice[i] = [block.largest[i, k] for k in entries]
