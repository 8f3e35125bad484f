"""Variables that a binary z switches on, as the copies in a hull: l·z ≤ v ≤ u·z.

Their own bounds include 0, so only these rows tell of what size they are while they matter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.scaling import Scaling

Box = tuple[Floats, Floats]
_FAR = 8


def switching_rows(program: Program) -> Program:
    """Only the rows of one continuous variable and at most one integer."""
    pattern = program.magnitudes.sign()
    rows = (pattern @ (1.0 * ~program.integer) == 1) & (pattern @ (1.0 * program.integer) <= 1)
    return program.only(rows, np.ones(len(program.cost), dtype=bool))


def box_with(rows: Program, fixed: Mask, values: Floats | float) -> Box:
    """What the rows imply once these columns have these values."""
    box = np.where(fixed, values, rows.lower), np.where(fixed, values, rows.upper)
    return propagate(rows.matrix, (rows.row_lower, rows.row_upper), box)


def is_far(box: Box) -> Mask:
    """Whether a range is small beside its distance from zero."""
    return abs(np.clip(0, *box)) > _FAR * (box[1] - box[0])


def box_when_on(program: Program, on: Floats) -> Box:
    """The variables' sizes with the integers at these values."""
    lower, upper = box_with(switching_rows(program), program.integer, on)
    # A variable that is switched off, or pinned, has no size to go by.
    spans = upper - lower > 1e-9 * abs(np.clip(0, lower, upper)) + 1e-9 * program.scaling.unit
    return np.where(spans, lower, program.lower), np.where(spans, upper, program.upper)


def scaling_when_on(program: Program, scaling: Scaling, on: Floats) -> Scaling:
    """With the origin and unit of each variable that is then far from its usual origin."""
    lower, upper = box_when_on(program, on)
    own = Scaling.of(lower, upper, upper - lower, program.integer)
    far = (abs(own.origin - scaling.origin) > _FAR * own.unit) & (own.unit < scaling.unit)
    origin, unit = np.where(far, own.origin, scaling.origin), np.where(far, own.unit, scaling.unit)
    return replace(scaling, origin=origin, unit=unit)
