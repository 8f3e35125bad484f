"""SCIP's settings for each kind of model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING

from pyomo_nn.solvers.backends.exchange import Exchange

# SCIP's own back-off then calls the separator at depths 0, 1, 4, 16, ... More rounds, or cuts at
# every depth, save nodes and cost time.
_SEPARATION = {
    "separating/pyomo_nn/freq": 1,
    "separating/maxroundsroot": 3,
    "separating/maxrounds": 1,
}
_CAREFUL = {"numerics/feastol": 1e-9}
_NONLINEAR = {
    "propagating/obbt/createbilinineqs": False,  # These can cut off the optimum.
    "misc/usesymmetry": 0,  # It can too, and it crashes on GDPlib's cstr without an objective.
    # Probing ties a variable to a binary at a bound that it has relaxed, and then cuts that off.
    "propagating/probing/maxprerounds": 0,
    "constraints/nonlinear/tightenlpfeastol": False,  # SoPlex refuses, and prints a line each time.
    # Multiplied out, a square is a difference of large terms. Their tolerance hides what is left of
    # the gap from the cuts, and SCIP then branches on a convex function without end.
    "expr/pow/expandmaxexponent": 1,
}
# Beside indicator constraints on unbounded columns, these can cut off the optimum.
_INDICATORS = {"misc/allowstrongdualreds": False}
_SECOND_OPINION = {
    "constraints/nonlinear/maxproprounds": 0,
    "presolving/maxrounds": 0,
    "heuristics/mpec/freq": -1,  # Its NLP can run on past any time limit.
}
_LIGHT = {
    # A little strong branching saves many nodes; the default amount costs more than it saves.
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/inititer": 20,
    "presolving/maxrestarts": 0,
}
# There are no branching priorities: by layer, they make some small dense networks ten times slower.
_TUNED = _LIGHT | {"conflict/enable": False, "misc/usesymmetry": 0}
# On its defaults, SCIP spends most of a small GDP model's time on these.
_SHORT_SEARCH = _LIGHT | {
    "separating/aggregation/maxroundsroot": 5,
    "separating/aggregation/freq": 0,
    "heuristics/mpec/freq": -1,
    "heuristics/rens/freq": -1,
    "heuristics/alns/freq": -1,
}
_SEQUENCING = _SHORT_SEARCH | {"separating/aggregation/freq": -1, "separating/maxroundsroot": 5}
_WITHOUT_CUTS = {"separating/gomory/freq": -1, "separating/maxrounds": 0}
_SLOW_ON_TREES = ["feaspump", "rins"]
_SLOW_ON_TREES += [f"{kind}diving" for kind in ("farkas", "conflict", "rootsol", "objpscost")]
# The LP of a forest is large, and nearly tight as it is.
_TREES = _SHORT_SEARCH | {
    "propagating/probing/maxprerounds": 0,
    "branching/relpscost/maxreliable": 0,
    "branching/relpscost/minreliable": 0,
    **{f"heuristics/{name}/freq": -1 for name in _SLOW_ON_TREES},
}
_NO_ROUNDS = {"separating/maxroundsroot": 0, "separating/maxrounds": 0}
_SMALL = _TREES | _NO_ROUNDS | {"misc/usesymmetry": 0}  # Finding that can outlast a time limit.
# SCIP finds weak cuts for a predictor without end, and each slows the LP.
_NONZEROS_BY_ROUNDS = 5e4


def parameters(exchange: Exchange, is_short: bool) -> dict[str, Any]:
    chosen = _for_ordinary_gdp(exchange, is_short)
    if not (exchange.has_solution or is_short or exchange.kind == "small"):
        chosen = {name: v for name, v in chosen.items() if not name.startswith("heuristics/")}
    if exchange.nonlinear:
        has_neurons = any(row.is_neuron for row in exchange.nonlinear.rows)
        chosen = (
            chosen
            | _NONLINEAR
            | (_SECOND_OPINION if exchange.settings.second_opinion and has_neurons else {})
        )
    chosen = chosen | (_INDICATORS if exchange.indicators else {})
    return chosen | (_CAREFUL if exchange.settings.careful else {})


def _for_ordinary_gdp(exchange: Exchange, is_short: bool) -> dict[str, Any]:
    if exchange.kind == "sequencing":  # Nonlinear rows are relaxed by cuts alone.
        return _SEQUENCING | ({} if exchange.nonlinear or exchange.separates else _WITHOUT_CUTS)
    if exchange.kind == "small":
        return _SMALL
    if exchange.kind == "trees":
        return _TREES | ({} if exchange.nonlinear or exchange.separates else _NO_ROUNDS)
    has_curves = bool(exchange.nonlinear.rows or exchange.graphs)
    if exchange.has_predictors and not (exchange.tuned or has_curves):
        if exchange.nonlinear:  # Its objective is bounded by rounds of cuts.
            return _SHORT_SEARCH
        rounds = math.ceil(_NONZEROS_BY_ROUNDS / (1 + exchange.program.matrix.nnz))
        in_tree = {"separating/maxrounds": int(exchange.separates)}
        return _SHORT_SEARCH | {"separating/maxroundsroot": rounds} | in_tree
    return _SHORT_SEARCH if exchange.kind and is_short else {}


def tune_for_networks(model: Any, exchange: Exchange) -> None:
    """Dense LPs take nearly all of their time."""
    if exchange.separates:
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        model.setParams(_SEPARATION)
    if exchange.has_good_solution:
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setParams(_TUNED)
    # Scaling dense rows slows every pivot, and a model of moderate numbers does without.
    program = exchange.program
    numbers = abs(np.concatenate([program.lower, program.upper, program.cost]))
    largest_in_row = abs(program.matrix).max(axis=1).data
    moderate = (largest_in_row >= 1e-2) & (largest_in_row <= 1e3)
    if moderate.all() and (numbers[np.isfinite(numbers)] <= 1e4).all():
        model.setParam("lp/scaling", 0)
