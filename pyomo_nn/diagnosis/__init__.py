"""Tell a modeller which M is bad, why a model is infeasible, and why it is slow."""

from __future__ import annotations

import math
import time
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import is_fixed
from pyomo.gdp import Disjunct

from pyomo_nn._blocks import active_in, is_transformed
from pyomo_nn.comparison.measure import check_settings
from pyomo_nn.comparison.methods import Method, copy_of
from pyomo_nn.comparison.running import without_logs
from pyomo_nn.diagnosis.big_m import Side, measure, sides_in, tightenings, unmeasured, worst_first
from pyomo_nn.diagnosis.conflict import crossed_bounds, find_conflict
from pyomo_nn.diagnosis.results import Diagnosis, Named
from pyomo_nn.diagnosis.root_gap import GapSearch
from pyomo_nn.diagnosis.trials import Clock, Trial, has_solution
from pyomo_nn.transformations.reading.given_big_m import as_map

_UNPOLISHED = 1e-4  # of an objective: a hundred times what one row's tolerance may add to it


def diagnose(
    model: BlockData, *, bigM: Any = None, solver: str = "scip", time_limit: float | None = 60
) -> Diagnosis:
    """Say which M of an untransformed GDP is bad, why it is infeasible, or why it is slow.

    Args:
        bigM: as you would pass it to gdp.bigm. A `BigM` Suffix is read too.
        solver: as for `solve`. SCIP takes the subproblems that it cannot.
        time_limit: seconds for the whole call; None for no limit.

    Returns:
        A report to print, with the fields `feasible`, `conflict`, `minimal`, `big_m`, `bounds`,
            `gap` and `undecided`. The model is not changed.
    """
    check_settings(solver, time_limit)
    clock = Clock(time.monotonic() + (math.inf if time_limit is None else time_limit))
    _check(model)
    found, sides, trial = Diagnosis(), list[Side](), None
    given = None if bigM is None else as_map(bigM)
    unknown = next(unmeasured(model, given), None)
    with without_logs():  # Warnings about our copies would mislead.
        for side in sides_in(model, given):
            if not clock.left():
                found.undecided.append(f"the Ms of all but the first {len(sides)} rows")
                break
            sides.append(side)
        if crossed := crossed_bounds(model):
            found.feasible, found.conflict = False, Named(crossed)
        else:
            with clock.attempt():
                trial = Trial(model, clock)
                found.feasible = has_solution(trial.maximize(0, solver, clock.share(1 / 2)))
        if trial is not None and found.feasible is False:
            found.conflict, doubts = find_conflict(model, solver, clock)
            if doubts:
                found.minimal = False
                names = ", ".join(map(str, doubts[:3])) + (" and more" if doubts[3:] else "")
                found.undecided.append(f"whether the conflict needs {names}")
        elif trial is not None:
            big_m = Method("gdp.bigm", {"bigM": bigM}) if unknown is None else None
            _examine(model, trial, sides, big_m, solver, clock, found)
    found.big_m = sorted((side.result for side in sides), key=worst_first)
    if found.feasible is None:
        found.undecided.insert(0, "whether the model is feasible")
    if found.feasible is not False:
        if doubtful := sum(row.too_small is None for row in found.big_m):
            found.undecided.append(f"whether {doubtful} of the Ms cut off solutions")
        if unknown is not None:
            found.undecided.append(f"whether your M is enough for the rows written for {unknown}")
        if inexact := sum(not row.exact for row in found.big_m):
            found.undecided.append(f"how small {inexact} of the Ms can be")
    if found.undecided:
        reasons = [f"one reason: {each}" for each in list(clock.failures)[:1]]
        found.undecided = list(dict.fromkeys(found.undecided + reasons))
    return found


def _examine(
    model: BlockData,
    trial: Trial,
    sides: list[Side],
    big_m: Method | None,
    solver: str,
    clock: Clock,
    found: Diagnosis,
) -> None:
    """Wrong answers first, then slow ones. Each part leaves some of the time to those after it."""
    suspects = [side for side in sides if side.result.too_small is None]
    others = [side for side in sides if side.result.too_small is False]
    measure(suspects, model, trial, solver, clock.share(1 / 2))

    cutoff = Constraint.Skip
    for objective in active_in(model, Objective):
        sign = -1 if objective.is_minimizing() else 1
        goal = sign * trial[objective].expr
        best = trial.maximize(goal, solver, clock.share(1 / 4))
        found.feasible = found.feasible or has_solution(best) or None
        if best.status == "unbounded":
            found.undecided.append("the root gap: the objective is unbounded")
            break
        if best.status != "optimal":
            found.undecided.append("the optimal objective")
        value = best.objective
        if value is not None and not is_fixed(goal):
            # A cutoff that only the solver's tolerances reach would exclude the true optima.
            polished = trial.polish(solver, clock.share(1 / 8))
            value = value if polished is None else polished
            margin = _UNPOLISHED * abs(value) if polished is None else 0
            cutoff = goal >= value - margin - best.resolution
        value = None if value is None else sign * value + 0.0
        search = GapSearch(model, value, solver, found.undecided)
        if search.choices:
            is_valid = all(side.result.too_small is False for side in sides)
            found.gap = search.run(big_m if is_valid else None, clock.share(2 / 3))

    row = Constraint(expr=cutoff)
    trial.model.add_component(unique_component_name(trial.model, "cutoff"), row)
    found.bounds, unknown = tightenings(sides, trial, solver, clock.share(1 / 2))
    if unknown:
        found.undecided.append(f"how far {unknown} of the bounds can be tightened")
    row.deactivate()
    measure(sorted(others, key=lambda side: -side.result.in_use), model, trial, solver, clock)


def _check(model: BlockData) -> None:
    if not (isinstance(model, BlockData) and model.is_constructed() and model is model.model()):
        copy_of(model)  # It says what is wrong.
    for disjunct in model.component_data_objects(Disjunct, descend_into=(Block, Disjunct)):
        if is_transformed(disjunct):
            raise ValueError(
                f"'{disjunct.name}' is already transformed. Call diagnose before any "
                "transformation, or transform with create_using, which keeps the original."
            )
    if len(objectives := active_in(model, Objective)) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ValueError(f"the model has several active objectives ({names}); keep one")
