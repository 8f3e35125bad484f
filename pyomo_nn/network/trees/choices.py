"""One choice of a cell for each feature, which all the trees share.

A number gets a disjunction of intervals, [lower[k] ≤ position ≤ upper[k]], and the running sums
up_to[k] of its indicators. Any run of cells is then a difference of two variables, and a solver
that branches on one halves the range. A category or a binary is its own choice already.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.core import Binary, Block, Constraint, Var, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.site import Site
from pyomo_nn.network.trees import cells as cut
from pyomo_nn.network.trees.cells import FeatureCells
from pyomo_nn.network.trees.ensemble import LEAF, Trees
from pyomo_nn.network.trees.inexact import origins_of_features
from pyomo_nn.network.trees.nudge import Room, Sum
from pyomo_nn.network.trees.paths import Feature, runs

Terms = list[tuple[float, VarData]]
# For a set of cells, the terms and the constant that are 1 if one of them is chosen, and else 0.
Choice = Callable[[int], tuple[Terms, float]]


class Choices:
    """Writes `feature[j]` for each feature that needs a disjunction."""

    def __init__(self, site: Site, trees: Trees) -> None:
        self.site, self.trees = site, trees
        self.choices: dict[int, Choice] = {}
        self._of_group: dict[int, int] = {}
        whole = site.unscaled.inputs.whole_columns()
        self._whole = np.append(whole, [False] * (len(site.variables) - len(whole))).astype(bool)
        varies = site.unscaled.inputs.domain.box.varies
        self._origins = origins_of_features(site.net, trees, varies, self._whole[: len(whole)])
        site.block.feature = Block(range(trees.input_size), dense=False)
        split = np.unique(trees.feature[trees.feature != LEAF]).tolist()
        self.features = {j: self._add(j) for j in split}

    def _add(self, j: int) -> Feature:
        bounds, own = self.site.x_bounds, self.site.unscaled
        if not bounds.varies[j]:
            return Feature(j, bounds.lower[[j]])
        columns, weights = _row(own.x, j)
        variables = [own.variables[k] for k in columns]
        given = [
            own.inputs.columns[k] if k in own.inputs.linked else own.variables[k] for k in columns
        ]
        value = Sum(weights, variables, float(own.x.bias[j]), given)
        for g, group in enumerate(own.inputs.simplices):
            if np.isin(columns, group).all() and self._whole[group].all():
                members = [own.variables[k] for k in group]
                return self._category(self._of_group.setdefault(g, j), members, value)
        if variables and self._whole[columns].all() and (step := cut.common_step(weights)):
            return self._whole_number(j, value, step)
        return self._real_number(j, value)

    def _category(self, choice: int, members: list[VarData], value: Sum) -> Feature:
        weights = dict(zip(map(id, value.variables), value.weights, strict=True))
        possible = [each for each in members if each.lb > 0] or [v for v in members if v.ub >= 1]
        self.choices[choice] = partial(_among_members, possible)
        return Feature(choice, np.array([weights.get(id(v), 0) for v in possible]) + value.constant)

    def _whole_number(self, j: int, value: Sum, step: float) -> Feature:
        count = replace(value, weights=np.round(value.weights / step), constant=0.0)
        low, high = count.range()
        cuts = self.trees.cuts_of(j)
        cells = cut.whole_cells(cuts, int(np.ceil(low)), int(np.floor(high)), step, value.constant)
        terms = list(zip(count.weights.tolist(), count.variables, strict=True))
        if len(cells.sample) == 2 and cells.upper[1] - cells.lower[0] == 1:
            self.choices[j] = partial(_either_value, terms, float(cells.lower[0]))
        elif len(cells.sample) > 1:
            offset = float(np.clip(0, cells.lower[0], cells.upper[-1]))
            block = self._intervals(j, cells, offset, 1.0)
            block.definition = Constraint(
                expr=block.position == quicksum(a * v for a, v in terms) - offset
            )
        return Feature(j, cells.sample)

    def _real_number(self, j: int, value: Sum) -> Feature:
        site, trees = self.site, self.trees
        cuts = trees.cuts_of(j)
        strict = np.broadcast_to(trees.strict, trees.feature.shape) & (trees.feature == j)
        above = cut.closed_above(cuts, np.isin(cuts, trees.cuts[strict[trees.owners]]))
        # A layer's bounds are padded against rounding, which must not open a cell past a bound.
        low, high = np.clip(value.range(), site.x_bounds.lower[j], site.x_bounds.upper[j]).tolist()
        tolerance = cut.LEAST_MARGIN * abs(_row(site.x, j)[1]).max(initial=0)
        is_computed = value.constant != 0 or value.weights.tolist() != [1]
        rounding = np.dot(cut.ROUNDING, [high - low, value.size()])
        rounding += is_computed * trees.rounding * value.size()
        margin = max(cut.MARGIN * (high - low), tolerance) + rounding
        is_inexact = self._origins.inexact[j]
        rounding = margin if is_inexact else rounding
        keep_zero = bool(not is_inexact or self._origins.discrete[j])
        cells = cut.continuous_cells(cuts, above, low, high, margin, rounding, keep_zero)
        if len(cells.sample) > 1:
            offset, scale = float(np.clip(0, low, high)), float(2 ** np.round(np.log2(high - low)))
            block = self._intervals(j, cells, offset, scale)
            block.down, block.up = (Room(value, cells, scale, side) for side in (-1, 1))
            block.nudge = Var(bounds=(-block.down, block.up))
            x = expressions(site.x, np.array([j]), site.variables)[j]
            block.definition = Constraint(expr=block.position == (x - offset) / scale + block.nudge)
        return Feature(j, cells.sample)

    def _intervals(self, j: int, cells: FeatureCells, offset: float, scale: float) -> BlockData:
        """The disjunction, on a `position` that the caller defines."""
        block, count = self.site.block.feature[j], len(cells.sample)
        lower, upper = (((ends - offset) / scale).tolist() for ends in cells[:2])
        block.position = Var(bounds=(lower[0], upper[-1]))
        block.interval = Disjunct(range(count))
        for k, disjunct in block.interval.items():
            disjunct.range = Constraint(expr=(lower[k], block.position, upper[k]))
        block.choice = Disjunction(expr=list(block.interval.values()))
        block.up_to = Var(range(count - 1), within=Binary)
        block.up_to_definition = Constraint(range(count - 1))
        for k, running in block.up_to.items():
            chosen = block.interval[k].binary_indicator_var
            block.up_to_definition[k] = running == (block.up_to[k - 1] + chosen if k else chosen)
        self.choices[j] = partial(_among_intervals, list(block.up_to.values()))
        return block


def _among_intervals(up_to: Sequence[VarData], cells: int) -> tuple[Terms, float]:
    terms: Terms = []
    for first, last in runs(cells):
        terms += [(1, up_to[last])] if last < len(up_to) else []
        terms += [(-1, up_to[first - 1])] if first else []
    return terms, cells >> len(up_to)


def _among_members(members: Sequence[VarData], cells: int) -> tuple[Terms, float]:
    chosen = [(1.0, member) for k, member in enumerate(members) if cells >> k & 1]
    if 2 * len(chosen) <= len(members):
        return chosen, 0
    return [(-1, member) for k, member in enumerate(members) if not cells >> k & 1], 1


def _either_value(terms: Terms, low: float, cells: int) -> tuple[Terms, float]:
    """For a sum that is `low` in cell 0, and one more in cell 1."""
    return (terms, -low) if cells == 0b10 else ([(-a, v) for a, v in terms], low + 1)


def _row(x: Affine, j: int) -> tuple[Indices, Floats]:
    span = slice(*x.weight.indptr[j : j + 2])
    columns, weights = x.weight.indices[span], x.weight.data[span]
    return columns[weights != 0], weights[weights != 0]
