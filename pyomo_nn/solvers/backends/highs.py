"""HiGHS. It takes no cuts in its tree, so it gets rounds of them at the root."""

from __future__ import annotations

import math
import threading
import time
from typing import Any

import highspy
import numpy as np

from pyomo_nn.programs.lp import load_highs, run_highs
from pyomo_nn.solvers.backends.exchange import Exchange, Outcome
from pyomo_nn.solvers.backends.muting import STDOUT

_Status = highspy.HighsModelStatus
_STATUS = {
    _Status.kOptimal: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _Status.kTimeLimit: "time_limit",
    _Status.kInterrupt: "interrupted",
    _Status.kObjectiveTarget: "target",
    _Status.kObjectiveBound: "infeasible",
    _Status.kIterationLimit: "limit",
    _Status.kSolutionLimit: "limit",
    _Status.kMemoryLimit: "limit",
}

_CAREFUL = {"mip_feasibility_tolerance": 1e-9, "primal_feasibility_tolerance": 1e-9}
# On networks these cost far more than they find. Older versions of HiGHS lack some of them.
_TUNED = {
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_pool_age_limit": 1,
    "mip_lp_age_limit": 1,
}
_WITH_A_START = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}
# Cuts hardly move the bound of these, so what counts is many quick nodes.
_MANY_NODES = _TUNED | {"mip_detect_symmetry": True}
_BY_KIND: dict[str | None, dict[str, Any]] = {
    "sequencing": _MANY_NODES | {"mip_pscost_minreliable": 1},
    "trees": _MANY_NODES | {"mip_pscost_minreliable": 0},
}


def run(exchange: Exchange) -> Outcome:
    program, settings = exchange.program, exchange.settings
    highs = load_highs(
        program.matrix, program.row_lower, program.row_upper, program.lower, program.upper
    )
    every = np.arange(len(program.cost), dtype=np.int32)
    # Minimise, since that is the sense of HiGHS's objective_bound.
    highs.changeColsCost(len(every), every, -program.cost)
    highs.changeObjectiveOffset(-program.offset)
    highs.changeColsIntegrality(len(every), every, program.integer.astype(np.uint8))
    options = {
        "log_to_console": settings.tee,
        "output_flag": settings.tee or "log_file" in settings.options,
        "mip_rel_gap": settings.gap,
        "mip_abs_gap": 0.0,
        "threads": settings.threads,
        "time_limit": settings.remaining(),
        "objective_bound": -settings.cutoff,
        "objective_target": -settings.target,
    }
    if settings.nodes is not None:
        options["mip_max_nodes"] = settings.nodes
    ours = exchange.chosen(_TUNED, _WITH_A_START, _CAREFUL) | _BY_KIND.get(exchange.kind, {})
    if exchange.kind in _BY_KIND and (exchange.has_solution or settings.pause):
        ours |= _WITH_A_START
    for name, setting in ours.items():
        highs.setOptionValue(name, setting)

    def set_option(name: str, value: Any) -> None:
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(name)

    exchange.set_options("HiGHS", options, set_option)
    if exchange.start is not None:
        highs.setSolution(len(every), every, exchange.start)

    pause, is_paused = settings.pause, False

    def stop_if_asked(event: Any) -> None:
        nonlocal pause, is_paused
        if settings.progress.is_shown:
            with exchange.aloud():
                exchange.report(-event.data_out.mip_primal_bound, -event.data_out.mip_dual_bound)
        if pause is not None:
            nodes, is_late = event.data_out.mip_node_count, time.monotonic() > pause.time
            is_paused |= nodes >= pause.nodes or (is_late and nodes > 1)
            pause = None if is_late else pause
        if exchange.must_stop or is_paused:
            event.interrupt()

    highs.cbMipInterrupt.subscribe(stop_if_asked)
    # Other threads run meanwhile, and what they print is not ours to silence.
    with exchange.inside_solver(mute=STDOUT if threading.active_count() == 1 else None):
        run_highs(highs)

    info, status = highs.getInfo(), _STATUS.get(highs.getModelStatus(), "error")
    status, point = "paused" if is_paused and status == "interrupted" else status, None
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        point = np.array(highs.getSolution().col_value)
    if program.integer.any():
        return Outcome(
            status,
            point,
            -info.mip_dual_bound if info.valid else math.inf,
            max(info.mip_node_count, 0),
        )
    return Outcome(
        status, point, -info.objective_function_value if status == "optimal" else math.inf
    )
