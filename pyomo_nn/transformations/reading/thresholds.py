"""The continuous features of a model's trees, and the ranges that the model's rows give them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.expressions.linear import Linear, NotLinear
from pyomo_nn.network.trees.nudge import Room
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled

# Binaries, and the bounds on some columns that hold where all of them are 1.
Cases = dict[tuple[int, ...], dict[int, tuple[float, float]]]


@dataclass(frozen=True, eq=False)
class ContinuousFeature:
    """weights · x[columns] + constant, which is in cell k or below if x[up_to[k]] is 1.

    Cell k ends at `cuts[k]`. The rows hold the feature, plus scale · x[nudge], between `lower[k]`
    and `upper[k]`, wherever the `conditions` are 1. It `is_input` if it reads no hidden value.
    """

    columns: Indices
    weights: Floats
    constant: float
    is_input: bool
    cuts: Floats
    lower: Floats
    upper: Floats
    scale: float
    nudge: int
    up_to: Indices
    conditions: tuple[int, ...]


def read_features(
    contents: Contents, compiled: Compiled, disjuncts: Disjuncts
) -> list[ContinuousFeature]:
    """Those whose choice of a cell is in the program, with its binaries still binary."""
    features = []
    for block in filter(_is_feature, contents.blocks):
        room, conditions = block.up, disjuncts.conditions(block)
        nudge, *columns = map(disjuncts.column, (block.nudge, *block.up_to.values()))
        if conditions is None or nudge is None or None in columns:
            continue
        up_to = np.array(columns)
        if not (compiled.program.integer[up_to].all() and disjuncts.in_force(block.definition)):
            continue
        feature, form = room._feature, Linear(constant=room._feature.constant)
        for weight, item in zip(feature.weights.tolist(), feature.given, strict=True):
            form.add(compiled.reader.linear(item), weight)
        if max(form.terms, default=0) >= len(compiled.variables):
            continue
        inputs = set(map(id, block.parent_block().parent_block()._given.columns))
        lower, upper, ends = room._cells
        features.append(
            ContinuousFeature(
                np.array(list(form.terms), dtype=int),
                np.array(list(form.terms.values())),
                form.constant,
                inputs.issuperset(map(id, feature.given)),
                *(ends[:-1], lower, upper, room._scale),
                nudge,
                up_to,
                conditions,
            )
        )
    return features


def read_cases(
    contents: Contents, compiled: Compiled, disjuncts: Disjuncts, wanted: set[int]
) -> Cases:
    """What rows of one variable say of the `wanted` columns: always, and in each disjunct.

    These are the user's own numbers. The rows that were written for them have been rounded.
    """
    cases: Cases = defaultdict(dict, {(): {}})

    def note(case: tuple[int, ...], j: int, a: float, lower: float, upper: float) -> None:
        low, high = sorted([lower / a, upper / a])
        before = cases[case].get(j, (low, high))
        cases[case][j] = max(low, before[0]), min(high, before[1])

    program = compiled.program
    for r in np.flatnonzero(np.diff(program.matrix.indptr) == 1).tolist():
        if (j := int(program.matrix.indices[start := program.matrix.indptr[r]])) in wanted:
            note((), j, program.matrix.data[start], program.row_lower[r], program.row_upper[r])
    for block in contents.blocks:
        is_users = block.ctype is Disjunct and not _is_feature(block.parent_block())
        for constraint in disjuncts.rows_of(block) if is_users else ():
            with suppress(NotLinear):
                row = compiled.reader.row(constraint)
                is_bound = len(row.columns) == 1 and wanted.issuperset(row.columns)
                if is_bound and (case := disjuncts.conditions(block)) is not None:
                    note(case, *next(iter(row.body.terms.items())), row.lower, row.upper)
    indicators = {z for case in cases for z in case}
    for z, j, a, side in _selections(program, wanted):
        if z not in indicators:
            note((z,), j, a, side, side)
    return cases


def _selections(program: Program, wanted: set[int]) -> Iterator[tuple[int, int, float, float]]:
    """From  a·x + Σ cₖzₖ = b  with Σ zₖ = 1: each zₖ, the column of x, a and b − cₖ."""
    group_of = {z: group for group in program.exclusive_choices for z in group.tolist()}
    matrix, others = program.matrix, program.magnitudes.sign() @ (1.0 * ~program.integer)
    for r in np.flatnonzero((program.row_lower == program.row_upper) & (others == 1)).tolist():
        span = slice(*matrix.indptr[r : r + 2])
        terms = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        j = min(terms, key=program.integer.__getitem__)
        a, group = terms.pop(j), group_of.get(min(terms, default=-1))
        if j in wanted and group is not None and terms.keys() <= set(group.tolist()):
            yield from ((z, j, a, program.row_upper[r] - terms.get(z, 0)) for z in group.tolist())


def _is_feature(block: BlockData) -> bool:
    return isinstance(vars(block).get("up"), Room)
