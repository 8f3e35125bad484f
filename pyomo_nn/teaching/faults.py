"""Why a formulation is not valid: the rows that cut off solutions, or the constraints it lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.constraint import ConstraintData

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import disjuncts_around
from pyomo_nn.teaching.excerpt import sources_of
from pyomo_nn.teaching.linear_submodel import LinearSubmodel, Transformed
from pyomo_nn.teaching.notation import decimal
from pyomo_nn.teaching.polytope import TOLERANCE, Polytope
from pyomo_nn.transformations.record import all_records


@dataclass(frozen=True)
class Fault:
    """`constraint` is the name of the user's own, or else of the row that a transformation wrote.

    If a larger M would mend it, `m` is the one in use and `needed_m` the least that is valid.
    """

    constraint: str
    reason: str
    m: float | None = None
    needed_m: float | None = None

    def __str__(self) -> str:
        return f"{self.constraint} {self.reason}"


def broken_constraints(
    submodel: LinearSubmodel, point: Floats, shapes: list[Polytope]
) -> tuple[Fault, ...]:
    """What a point (x, z) breaks, though the formulation allows it. `shapes` give the scale."""
    on = point[len(submodel.x) :].round()
    if not any((on == choice).all() for choice in submodel.choices()):
        count = "exactly" if submodel.exclusive else "at least"
        return (Fault(submodel.name, f"needs {count} one disjunct on, and no row says so."),)
    rows = submodel.rows_at(on)
    matrix = submodel.matrix(rows)
    margins = TOLERANCE / 10 * abs(matrix) @ _widths(shapes)
    return tuple(
        Fault(row.constraint.name, f"({_stated(row.constraint)}) does not hold there.")
        for row, value, margin in zip(rows, matrix @ point, margins, strict=True)
        if not row.lower - margin <= value <= row.upper + margin
    )


def rows_that_cut_off(transformed: Transformed, truth: list[Polytope]) -> tuple[Fault, ...]:
    """The rows that a vertex of `truth` breaks. One with a new variable cannot be judged."""
    compiled, submodel, size = transformed.compiled, transformed.submodel, len(transformed.x)
    program, widths = compiled.program, _widths(truth)
    recorded = ComponentMap(pair for each in all_records(submodel.model) for pair in each.rows)
    choices = np.array([shape.centre[size:].round() for shape in truth])
    faults = []
    for row, line, *sides in zip(
        compiled.constraints,
        program.matrix.toarray(),
        program.row_lower,
        program.row_upper,
        strict=True,
    ):
        if line[transformed.new].any():
            continue
        source = next(iter(sources_of(row, recorded)), row)
        around = disjuncts_around(source)
        owners = [k for k, each in enumerate(submodel.disjuncts) if around and each is around[0]]
        for sign, side in zip((-1, 1), sides, strict=True):
            slope = sign * line[transformed.x + transformed.z]
            # For each choice: how far the row lets its terms in x go, and how far they do go.
            allowed = sign * side - choices @ slope[size:]
            reached = np.array([(each.vertices[:, :size] @ slope[:size]).max() for each in truth])
            margin = TOLERANCE / 10 * (abs(slope[:size]) @ widths[:size] or 1)
            if not (broken := reached > allowed + margin).any():
                continue
            # M counts from where the row is meant to bind.
            binds = choices[:, owners[0]] > 0 if owners else ~broken
            worst = np.where(broken, reached, -np.inf).argmax()
            on = [d.name for d, z in zip(submodel.disjuncts, choices[worst], strict=True) if z]
            reason = f"({_stated(source)}) cuts off solutions of {' and '.join(on)}"
            if not binds.any() or (binds & broken).any() or not slope[:size].any():
                faults.append(Fault(source.name, f"{reason}."))
                continue
            m, needed = (float(end[worst] - allowed[binds].min()) for end in (allowed, reached))
            reason += f": its M is {decimal(m)}, and must be at least {decimal(needed)}."
            faults.append(Fault(source.name, reason, m, needed))
    return tuple(faults)


def _stated(constraint: ConstraintData) -> str:
    return " ".join(str(constraint.expr).split())


def _widths(shapes: list[Polytope]) -> Floats:
    vertices = np.vstack([shape.vertices for shape in shapes])
    widths = np.ptp(vertices, axis=0)
    return np.where(widths > 0, widths, abs(vertices[0]))
