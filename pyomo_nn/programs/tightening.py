"""Bounds that a program implies, and each big M shrunk to match them."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._work import Work
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.scaling import WEAK, row_numbers

_ROUNDS = 8
_GIVE = 1e-2  # of each side and bound, for a box that is only to tell sizes
_SECONDS = 2.0  # of work for trying disjuncts, and again for LPs
_NEIGHBOURHOOD = 20_000  # non-zeros

Box = tuple[Floats, Floats]
Clock = Callable[[], float]  # the seconds that are left


def tighten(
    program: Program, remaining: Clock, at_least: float = -np.inf, at_most: float = np.inf
) -> Program:
    """An equivalent program, for the solutions whose objective lies between these two."""
    program = _with_sane_sizes(program)
    rows, weak = program, program.weakly_bounded
    if at_least > -np.inf:
        rows = program.with_objective_above(at_least)
        if at_most < np.inf:
            sides = np.array([[-np.inf], [at_most - program.offset]])
            rows = rows.with_rows(sparse.csr_array(program.cost[None]), *sides)
        weak = weak | ((program.cost != 0) & ~program.integer)
    elif not (weak & np.isfinite(program.upper - program.lower)).any():
        return program
    choices = program.exclusive_choices
    box = _implied_box(rows, choices, weak, remaining)
    program = within(program, box, weak)
    if at_least > -np.inf and (box[0] <= box[1]).all():
        program = with_integers_within(program, box)
    return _with_smaller_m(program, choices)


def with_loose_bounds(program: Program, columns: Mask) -> Program:
    """For those of these columns that lack bounds, and whose size would otherwise be a guess."""
    if not (lacking := columns & np.isinf(program.upper - program.lower)).any():
        return program
    return within(program, _loose_box(program), lacking)


def around_zero(lower: Floats, upper: Floats) -> Box:
    """That also mends the bounds of an infeasible program, which cross."""
    return np.minimum(lower, 0), np.maximum(upper, 0)


def _loose_box(program: Program) -> Box:
    """All numbers give way first, or a column that rows pin at 0 gets the size of rounding."""
    sides, box = (
        (low - _GIVE * abs(low), high + _GIVE * abs(high))
        for low, high in ((program.row_lower, program.row_upper), (program.lower, program.upper))
    )
    return around_zero(*propagate(program.matrix, sides, box))


def _with_sane_sizes(program: Program) -> Program:
    """A coefficient that is mere rounding makes a column seem far larger than its rows allow."""
    guessed = np.isinf(program.upper - program.lower) & np.isfinite(program.sizes)
    if not (guessed & (program.sizes > WEAK)).any():
        return program
    lower, upper = _loose_box(program)
    absurd = guessed & (program.sizes > WEAK * (upper - lower)) & (lower < upper)
    return within(program, (lower, upper), absurd) if absurd.any() else program


def with_integers_within(program: Program, box: Box) -> Program:
    """The cost of one that is left a single value, such as an unpaid penalty, becomes constant."""
    lower = np.where(
        program.integer, np.maximum(program.lower, np.ceil(box[0] - 1e-6)), program.lower
    )
    upper = np.where(
        program.integer, np.minimum(program.upper, np.floor(box[1] + 1e-6)), program.upper
    )
    fixed = program.integer & (lower == upper)
    offset = program.offset + float(program.cost[fixed] @ lower[fixed])
    return replace(program, lower=lower, upper=upper, cost=program.cost * ~fixed, offset=offset)


def with_implied_integers(program: Program) -> Program:
    """With the bounds that single rows imply for its integers. They cross if it is infeasible."""
    sides, box = (program.row_lower, program.row_upper), (program.lower, program.upper)
    return with_integers_within(program, propagate(program.matrix, sides, box, program.integer))


def shrink(program: Program, at_least: float) -> Program:
    """With every continuous bound that single rows imply, and each M derived again from those.

    Only solutions with an objective of `at_least` are kept: a makespan in hand shrinks every M.
    """
    rows = program if at_least == -np.inf else program.with_objective_above(at_least)
    box = program.lower, program.upper
    lower, upper = propagate(rows.matrix, (rows.row_lower, rows.row_upper), box)
    if (lower > upper).any():
        return program
    size = np.nan_to_num(np.maximum(abs(lower), abs(upper)), posinf=0)
    if program.has_whole_numbers:
        # Keep them whole: a solver finds such columns to be integers in effect.
        noise = np.minimum(1e-11 * size, 1e-7)
        lower, upper = np.floor(lower + noise), np.ceil(upper - noise)
    else:
        margin = 1e-3 * np.nan_to_num(upper - lower, posinf=0) + 1e-4 * program.scaling.unit
        lower, upper = lower - margin, upper + margin
    # A column that is all but fixed would spoil the scaling.
    wide = ~program.integer & (upper - lower > 1e-2 * program.scaling.unit)
    lower, upper = (
        np.where(wide, ends.clip(*box), own) for ends, own in zip((lower, upper), box, strict=True)
    )
    return _with_smaller_m(replace(program, lower=lower, upper=upper), program.exclusive_choices)


def within(program: Program, box: Box, columns: Mask) -> Program:
    """With these columns' bounds near an implied box. They must not bind, or its rounding would."""
    if (box[0] > box[1]).any():  # infeasibility is for the solver to confirm
        return program
    margin = 0.1 * (box[1] - box[0]) + 1e-4 * np.maximum(abs(box[0]), abs(box[1]))
    columns = columns & np.isfinite(margin)
    return replace(
        program,
        lower=np.where(columns, np.maximum(program.lower, box[0] - margin), program.lower),
        upper=np.where(columns, np.minimum(program.upper, box[1] + margin), program.upper),
    )


def _implied_box(program: Program, choices: list[Indices], weak: Mask, remaining: Clock) -> Box:
    """By each row alone, by trying each disjunct in turn, and by LPs for what is then left."""
    sides, by_column = (program.row_lower, program.row_upper), abs(program.by_column)
    lower, upper = propagate(program.matrix, sides, (program.lower, program.upper))
    in_big_m = weak & (by_column.T @ (by_column @ program.integer) > 0)

    def still_weak() -> Mask:
        return in_big_m & (upper - lower > 16 * program.sizes)

    work = Work()
    for _ in range(_ROUNDS):
        before = upper - lower
        for group in choices:
            if work.seconds > _SECONDS or not remaining():
                break
            rows = np.unique(by_column[:, group].indices)
            columns = np.unique(program.matrix[rows].indices)
            if (wanted := columns[still_weak()[columns]]).size:
                around = np.union1d(rows, by_column[:, wanted].indices)
                small = np.diff(program.matrix.indptr)[around].sum() <= _NEIGHBOURHOOD
                _try_each(program, around if small else rows, group, lower, upper)
        lower, upper = propagate(program.matrix, sides, (lower, upper))
        if not (upper - lower < before / 2).any():
            break

    if still_weak().any() and (lower <= upper).all():
        work, deadline = Work(), time.monotonic() + remaining()
        lp = replace(program, lower=lower, upper=upper).relaxation(deadline)
        for j in np.flatnonzero(still_weak()).tolist():
            if work.seconds > _SECONDS or not remaining():
                break
            axis = np.eye(1, len(lower), j)[0]
            upper[j] = min(upper[j], lp.upper_bound(axis))
            lower[j] = max(lower[j], -lp.upper_bound(-axis))
    return lower, upper


def _try_each(
    program: Program, rows: Indices, group: Indices, lower: Floats, upper: Floats
) -> None:
    """Shrink the box, in place, to the hull of what `rows` leave under each choice in `group`."""
    matrix = program.matrix[rows]
    columns, places = np.unique(matrix.indices, return_inverse=True)
    matrix = sparse.csr_array((matrix.data, places, matrix.indptr), (len(rows), len(columns)))
    sides, z = (program.row_lower[rows], program.row_upper[rows]), np.searchsorted(columns, group)
    boxes = []
    for on in np.eye(len(group)):
        low, high = lower[columns], upper[columns]
        low[z] = high[z] = on
        low, high = propagate(matrix, sides, (low, high))
        if (low <= high).all():
            boxes.append((low, high))
    if boxes:
        lower[columns] = np.maximum(lower[columns], np.min(boxes, axis=(0, 1)))
        upper[columns] = np.minimum(upper[columns], np.max(boxes, axis=(0, 1)))


def _with_smaller_m(program: Program, choices: list[Indices]) -> Program:
    """a·x + Σₖ cₖzₖ ≤ b, with one z on, becomes a·x ≤ Σₖ min(b − cₖ, max of a·x) zₖ."""
    matrix, column = program.matrix, program.matrix.indices
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    one_sided = np.isinf(program.row_lower) != np.isinf(program.row_upper)
    sign = np.where(np.isinf(program.row_upper), -1.0, 1.0)
    mixed = (abs(matrix) @ binary > 0) & (abs(matrix) @ ~program.integer > 0)
    group_of = {j: group for group in choices for j in group.tolist()}
    sides = np.array([program.row_lower, program.row_upper])
    changed, terms = np.zeros(len(sign), dtype=bool), []
    for row in np.flatnonzero(one_sided & mixed).tolist():
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        columns, a = column[span], sign[row] * matrix.data[span]
        side = sign[row] * sides[int(sign[row] > 0), row]
        leader = int(columns[(abs(a) * binary[columns]).argmax()])
        group = group_of.get(leader, np.array([leader]))
        is_z = group[:, None] == columns
        rest = ~is_z.any(axis=0) & (a != 0)
        most = a[rest] @ np.where(a > 0, program.upper[columns], program.lower[columns])[rest]
        # A binary in no group has one more choice: to be off.
        allowed = side - (is_z @ a if leader in group_of else np.append(is_z @ a, 0))
        if (allowed > most + 1e-3 * abs(most)).any():
            # Adding M cost b its last digits, and an equality's two rows must not cross.
            allowed = np.minimum(allowed + 4 * EPSILON * abs(side), most)
            side = 0.0 if leader in group_of else allowed[-1]
            values = np.concatenate([a[rest], side - allowed[: len(group)]])
            terms.append(
                (np.full(len(values), row), np.append(columns[rest], group), sign[row] * values)
            )
            changed[row], sides[int(sign[row] > 0), row] = True, sign[row] * side
    kept = ~changed[row_numbers(matrix)]
    terms.append((row_numbers(matrix)[kept], column[kept], matrix.data[kept]))
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), matrix.shape)
    matrix.eliminate_zeros()
    return replace(program, matrix=matrix, row_lower=sides[0], row_upper=sides[1])
