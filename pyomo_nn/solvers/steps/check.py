"""Check: hold the solver's point against the rows."""

from __future__ import annotations

import logging
import math
import time

import numpy as np

from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.transformations.reading.model import Compiled

logger = logging.getLogger("pyomo.gdp.nn")


def round_integers(outcome: Outcome, compiled: Compiled, settings: Settings) -> None:
    """A z of 1e-6 passes for 0, yet times a big M it opens a row. So round, and check the rows."""
    assert outcome.point is not None
    program, claimed = compiled.program, compiled.program.value(outcome.point)
    point = np.where(program.integer, np.round(outcome.point), outcome.point) + 0.0
    outcome.point = point = np.clip(point, program.lower, program.upper)
    if compiled.nonlinear or program.violation(point) <= 1e-6:
        return
    lp, integer = program.relaxation(time.monotonic() + 5), np.flatnonzero(program.integer)
    lp.set_bounds(integer, point[integer], point[integer])
    solution = lp.maximize(program.cost)
    outcome.point = solution.point if solution.status == "optimal" else None
    loss = math.inf if outcome.point is None else claimed - program.value(outcome.point)
    if outcome.status == "optimal" and loss > max(settings.gap * abs(claimed), 1e-5):
        outcome.status = "inaccurate"
        logger.warning(
            "The solver's optimum relied on its integer tolerance and does not survive rounding. "
            "Tighten the variables' bounds, or rescale the model."
        )
