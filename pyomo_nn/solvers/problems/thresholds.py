"""Thresholds: give the values that the model names their exact cell of the trees.

A block keeps a margin from the open end of each cell, which would cut off a set point inside it.
And past the closed end, a solver's tolerance would let a set point take the wrong cell.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices, stacked
from pyomo_nn.network.trees.cells import MARGIN
from pyomo_nn.programs.lp import box_maximum
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.thresholds import (
    Cases,
    ContinuousFeature,
    read_cases,
    read_features,
)

_NEAR = 4 * MARGIN  # of a feature's range: as far as a solver's tolerance might carry it

Rows = list[tuple[Floats, Indices, Floats]]


def with_thresholds(
    problem: Problem, contents: Contents, disjuncts: Disjuncts
) -> tuple[Problem, list[ContinuousFeature]]:
    """The same problem, as the frameworks would have it, and the features of its trees."""
    compiled = problem.compiled
    if not (features := read_features(contents, compiled, disjuncts)):
        return problem, []
    wanted = {j for feature in features for j in feature.columns.tolist()}
    cases = read_cases(contents, compiled, disjuncts, wanted)
    program, features = _with_exact_cells(problem.program, features, cases)
    # The cuts of a disjunction around a block rest on the old bounds.
    moved = (program.lower != problem.program.lower) | (program.upper != problem.program.upper)
    parts = [
        replace(part, families=[]) if moved[columns].any() else part
        for part, columns in zip(compiled.parts, compiled.columns, strict=True)
    ]
    return replace(problem, compiled=replace(compiled, parts=parts)).with_program(program), features


def _with_exact_cells(
    program: Program, features: Sequence[ContinuousFeature], cases: Cases
) -> tuple[Program, list[ContinuousFeature]]:
    """Where the binaries z of a case hold a feature in cells i to k, and near an end of those,

        Σ (1 − z) ≥ up_to[i − 1]    and    Σ (1 − z) ≥ 1 − up_to[k].

    If the case reaches a cell only inside its margin, the nudge may make up the distance in that
    cell. The features come back with their cells so widened.
    """
    box, cases_of = np.array([program.lower, program.upper]), defaultdict(list)
    for case, bounds in cases.items():
        for j in bounds:
            cases_of[j].append(case)
    _narrow(box, np.arange(box.shape[1]), cases[()])
    lower, upper, rows, widened = program.lower.copy(), program.upper.copy(), Rows(), []
    for feature in features:
        wide = replace(feature, lower=feature.lower.copy(), upper=feature.upper.copy())
        own = (case for j in feature.columns.tolist() for case in cases_of[j])
        for case in dict.fromkeys([(), *own]):
            ends = box[:, feature.columns]
            _narrow(ends, feature.columns, cases[case])
            if (ends[0] <= ends[1]).all():
                low, high = (s * float(box_maximum(s * feature.weights, *ends)) for s in (-1, 1))
                rows += _admit(wide, case, low + feature.constant, high + feature.constant)
        up, down = feature.lower - wide.lower, wide.upper - feature.upper
        if up.any() or down.any():
            # At its own tiny size, scaling would magnify rounding past a solver's tolerance.
            lower[feature.nudge], upper[feature.nudge] = -1, 1
            rows += [_nudge_row(feature, 1, up), _nudge_row(feature, -1, down)]
        widened.append(wide)
    matrix, sides = stacked(rows, len(lower))
    program = replace(program, lower=lower, upper=upper)
    return program.with_rows(matrix, np.full(len(sides), -np.inf), sides), widened


def into_cells(features: Sequence[ContinuousFeature], point: Floats) -> tuple[Floats, bool]:
    """With each input that is a feature by itself moved into its chosen cell.

    Also whether that is enough, as no other feature is within a solver's tolerance of a cut.
    """
    point, is_enough = point.copy(), True
    for feature in features:
        if point[list(feature.conditions)].all():
            k = int(len(feature.up_to) - point[feature.up_to].sum())
            value = feature.weights @ point[feature.columns] + feature.constant
            if feature.is_input and len(feature.columns) == 1:
                if (inside := np.clip(value, feature.lower[k], feature.upper[k])) != value:
                    point[feature.columns] = (inside - feature.constant) / feature.weights
            elif len(feature.columns):
                is_enough &= abs(feature.cuts - value).min() > _NEAR * feature.scale
    return point, is_enough


def _narrow(box: Floats, columns: Indices, bounds: dict[int, tuple[float, float]]) -> None:
    for place in np.flatnonzero(np.isin(columns, list(bounds))).tolist():
        low, high = bounds[int(columns[place])]
        box[:, place] = max(box[0, place], low), min(box[1, place], high)


def _admit(feature: ContinuousFeature, case: tuple[int, ...], low: float, high: float) -> Rows:
    """Widen the cells, in place, until each one that this range meets has a point of it."""
    cuts, near = feature.cuts, _NEAR * feature.scale
    first, last = cuts.searchsorted([low, high]).tolist()
    # The first cell and the last end at the bounds that the block was built for.
    if first < len(cuts):
        feature.upper[first] = max(feature.upper[first], low)
    if last > 0:
        feature.lower[last] = min(feature.lower[last], high)
    z, rows = list({*case, *feature.conditions}), Rows()
    for sign, k, end in ((1, first - 1, low), (-1, last, high)):
        if 0 <= k < len(cuts) and abs(end - cuts[k]) < near:
            terms, columns = np.append(sign, np.ones(len(z))), np.array([feature.up_to[k], *z])
            rows.append((terms[None], columns, np.array([len(z) + min(sign, 0)])))
    return rows


def _nudge_row(
    feature: ContinuousFeature, sign: int, distances: Floats
) -> tuple[Floats, Indices, Floats]:
    """sign · nudge ≤ the chosen cell's distance."""
    distances = distances / feature.scale
    terms = np.append(sign, np.diff(distances))
    return terms[None], np.append(feature.nudge, feature.up_to), distances[-1:]
